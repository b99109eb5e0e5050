package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/site"
	"github.com/millrace/millrace/internal/state"
)

// Trim drops a queue's messages below an offset, and their retries.
func (o *Office) Trim(ctx context.Context, queue state.Ref, first int64) error {
	q, err := o.writableQueue(ctx, queue)
	if err != nil {
		return err
	}
	switch next := q.Visible.Load(); {
	case first == reader.Oldest:
		return nil
	case first == reader.Newest:
		first = next
	case first < 0 || first > next:
		return q.OutOfRange(first, q.Oldest(), next)
	}
	if first > q.First.Load() {
		if err := o.drop(ctx, q, &state.Trim{Queue: queue, First: first}); err != nil {
			return err
		}
	}
	_, err = o.dropRetries(ctx, q, state.Range{To: first})
	return cmp.Or(err, o.awaitDurable(ctx))
}

// Delete drops one message, and its retries. Those may be all that is left of it.
func (o *Office) Delete(ctx context.Context, queue state.Ref, offset int64) error {
	q, err := o.writableQueue(ctx, queue)
	if err != nil {
		return err
	}
	if next := q.Visible.Load(); offset < 0 || offset >= next {
		return q.OutOfRange(offset, q.Oldest(), next)
	}
	itself, had := state.Range{From: offset, To: offset + 1}, q.Has(offset)
	if had {
		if err := o.drop(ctx, q, &state.Drop{Queue: queue, Offsets: state.GapsOf(itself)}); err != nil {
			return err
		}
	}
	hadRetries, err := o.dropRetries(ctx, q, itself)
	if err == nil && !had && !hadRetries {
		return q.Dropped(offset)
	}
	return cmp.Or(err, o.awaitDurable(ctx))
}

func (o *Office) writableQueue(ctx context.Context, queue state.Ref) (*state.Queue, error) {
	if err := cmp.Or(o.j.CheckWritable(), ctx.Err()); err != nil {
		return nil, err
	}
	return o.j.Queue(queue.Topic, queue.ID)
}

// awaitDurable waits as a put does.
func (o *Office) awaitDurable(ctx context.Context) error {
	if o.j.Async {
		return o.j.SaveUnlogged(ctx)
	}
	return o.j.Sync(ctx)
}

// drop appends an op that drops messages, and has the consumers let go of what they have read ahead.
func (o *Office) drop(ctx context.Context, q *state.Queue, op state.Op) error {
	d := o.j.Draft()
	defer d.Release()
	if err := d.Op(op, journal.WhileExists(q.Topic)); err != nil {
		return err
	}
	d.Then(func(s *state.State) func() {
		for _, sub := range s.Subscriptions[q.Topic.Name] {
			if c := sub[q.ID]; c != nil && c.Consumer != nil {
				c.Consumer.Passed(0)
			}
		}
		return nil
	})
	return d.Commit(ctx, false)
}

// dropRetries drops every group's copies of messages that have been dropped. One may be on its way
// while it looks, so it looks until it finds none.
func (o *Office) dropRetries(ctx context.Context, q *state.Queue, offsets state.Range) (foundAny bool, err error) {
	var hidden []*state.Topic
	o.j.View(func(s *state.State) { hidden = slices.Collect(s.RetryTopicsFrom(q.Topic.Name)) })
	isCopy := func(raw codec.Raw) bool {
		origin, _ := prop.ParsePlace(string(raw.Properties().Get(prop.Retry)))
		return origin.Queue == q.ID && offsets.From <= origin.N && origin.N < offsets.To
	}
	var unknown error
	for _, t := range hidden {
		for again := true; again && !t.Deleted.Load(); {
			c, err := o.findCopies(ctx, t, isCopy)
			if err == nil {
				err = o.dropCopies(ctx, t, c)
			}
			if err != nil {
				return foundAny, err
			}
			found := len(c.pending) > 0 || !c.queued.IsEmpty()
			foundAny, again = foundAny || found, found || c.missedSome
			unknown = cmp.Or(unknown, c.unknown)
		}
	}
	if unknown != nil {
		return foundAny, cmp.Or(o.awaitDurable(ctx), fmt.Errorf("all is dropped but a damaged retry, which may be of such a message: %w", unknown))
	}
	return foundAny, nil
}

// copies is some of the retries in a hidden topic.
type copies struct {
	pending    []state.Key
	queued     state.Gaps
	missedSome bool  // which moved on before they could be read
	unknown    error // the damage to one that a backup may still have whole
}

func (o *Office) findCopies(ctx context.Context, t *state.Topic, isCopy func(codec.Raw) bool) (c copies, err error) {
	q := t.Queues[0]
	var pending state.Frozen
	var queued state.Range
	o.j.View(func(s *state.State) {
		pending, queued = s.Schedule.Freeze(t.Name), state.Range{From: q.First.Load(), To: q.Next}
	})
	for key := range pending.Keys() {
		raw, err := o.routeOf(state.Pending{Key: key, Topic: t.Name})
		switch {
		case errors.Is(err, reader.ErrNotPending):
			c.missedSome = true
		case errors.Is(err, errs.ErrCorrupt):
			c.unknown = err
		case err != nil || ctx.Err() != nil:
			return c, cmp.Or(err, ctx.Err())
		case isCopy(raw):
			c.pending = append(c.pending, key)
		}
	}
	if err := o.j.AwaitVisible(); err != nil {
		return c, err
	}
	var found state.GapsBuilder
	read := int64(0)
	err = o.records.EachRaw(q, queued, func(raw codec.Raw) bool {
		read++
		if isCopy(raw) {
			found.Add(state.Range{From: raw.QueueOffset(), To: raw.QueueOffset() + 1})
		}
		return true
	})
	trimmed := q.First.Load() > queued.From && read < queued.To-queued.From-q.Gaps().Count(queued)
	c.queued, c.missedSome = found.Gaps(), c.missedSome || trimmed
	return c, err
}

// routeOf returns the record of a pending message, whose body may be damaged.
func (o *Office) routeOf(p state.Pending) (codec.Raw, error) {
	raw, err := o.records.RawOf(p)
	damage, isDamaged := errors.AsType[*commitlog.CorruptError](err)
	if !isDamaged {
		return raw, err
	}
	raw, err = o.j.Salvage(damage)
	if err == nil && !site.SealHolds(raw, damage) {
		return raw, damage
	}
	return raw, err
}

func (o *Office) dropCopies(ctx context.Context, t *state.Topic, c copies) error {
	const keyBytes = 20
	room := min(o.j.SegmentSize/2, 1<<20)
	for keys := range slices.Chunk(c.pending, int(room/keyBytes)) {
		if err := o.j.Do(ctx, &state.Cancel{Topic: t.Name, Keys: keys}, journal.WhileExists(t), false); err != nil {
			return err
		}
	}
	q := t.Queues[0]
	for some := range c.queued.Chunks(room) {
		if err := o.drop(ctx, q, &state.Drop{Queue: q.Ref(), Offsets: some}); err != nil {
			return err
		}
	}
	return nil
}
