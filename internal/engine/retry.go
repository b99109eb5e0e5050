package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// Failure is a message that a group's handler has failed.
type Failure struct {
	Source
	Epoch   int64
	Offsets state.Range // that it finishes in Source; the message is the last
	Origin  prop.Place  // where it was first delivered from
	Retries int         // before this delivery
	Reason  string
}

// Retry finishes a failed message and, in the same append, leaves a copy that
// comes back to its group after a while.
func (e *Engine) Retry(ctx context.Context, f Failure, after time.Duration) error {
	t, err := e.retryTopic(ctx, state.Owner{Group: f.Group, Topic: f.Origin.Topic})
	if t == nil {
		return err
	}
	return e.settle(ctx, f, func(d *Draft, raw codec.Raw, check Check) error {
		add := func(keep ...string) error {
			fields := fieldsToCopy(raw, t.Name, keep...)
			fields.Retries, fields.Properties = int32(min(f.Retries, math.MaxInt32-1)+1), fields.Properties.Append(prop.Retry, f.Origin.String())
			_, err := d.addPending(&fields, 0, DueAfter(d.clock.time(), after), func() error { return cmp.Or(whileExists(t)(), check()) })
			return err
		}
		if err := add(prop.Dead, prop.Reason); !errors.Is(err, errs.ErrTooLarge) {
			return err
		}
		return add() // a dead letter that all but fills a segment
	})
}

// DueAfter returns a due time, in Unix milliseconds, that is not early.
func DueAfter(now time.Time, wait time.Duration) int64 {
	return now.Add(max(wait, 0)).Add(time.Millisecond - 1).UnixMilli()
}

// DeadLetter finishes a failed message and, in the same append, puts a copy in
// its group's dead-letter topic.
func (e *Engine) DeadLetter(ctx context.Context, f Failure) error {
	const maxReason = 256
	return e.settle(ctx, f, func(d *Draft, raw codec.Raw, check Check) error {
		fields := fieldsToCopy(raw, prop.DeadLetterPrefix+f.Group)
		fields.Retries, fields.Properties = int32(min(f.Retries, math.MaxInt32)), fields.Properties.Append(prop.Dead, f.Origin.String())
		const ipv6AndSeal = 64
		size := codec.MinSize + len(fields.Body) + len(fields.Topic) + len(fields.Properties) + ipv6AndSeal
		fields.Properties = fields.Properties.Append(prop.Reason, clipReason(f.Reason, min(maxReason, d.room()-size)))
		_, err := d.addCopy(&fields, AnyQueue, check)
		return err
	})
}

// settle reads the message again, since the handler was free to change its copy.
func (e *Engine) settle(ctx context.Context, f Failure, addCopy func(*Draft, codec.Raw, Check) error) error {
	offset, current := f.Offsets.To-1, f.Current(f.Epoch)
	unfinished := func() error {
		if f.Cursor.Finished(offset) { // the handler committed it, and failed afterwards
			return ErrSkip
		}
		return current()
	}
	d := e.Draft()
	defer d.Release()
	raw, err := e.rawAt(f.Queue, offset)
	switch {
	case f.Queue.Topic.Deleted.Load():
		return nil
	case err != nil && offset < f.Queue.First.Load():
		e.NoteOvertaken(f.Source, state.Range{From: offset, To: offset + 1})
	case err != nil:
		return err
	default:
		if err := addCopy(d, raw, unfinished); err != nil {
			return err
		}
	}
	return d.commitWith(ctx, f.Ack(f.Offsets), current)
}

// retryTopic returns the hidden topic of a group's retries, creating it if need
// be. It returns nil if the topic that they are from has been deleted.
func (e *Engine) retryTopic(ctx context.Context, owner state.Owner) (*state.Topic, error) {
	name := owner.RetryTopic()
	find := func() *state.Topic {
		e.mu.Lock()
		defer e.mu.Unlock()
		return e.state.Topics[name]
	}
	if t := find(); t != nil {
		return t, nil
	}
	err := e.Do(ctx, &state.DefineTopic{Name: name, Queues: 1, Owner: owner}, func() error {
		if e.state.Topics[name] != nil || e.state.Topics[owner.Topic] == nil {
			return ErrSkip
		}
		return nil
	}, false)
	if err != nil {
		return nil, err
	}
	return find(), nil
}

// Redrive moves a group's dead letters back to it, and returns how many. Those
// with no topic to go back to move to the end of their queue instead.
func (e *Engine) Redrive(ctx context.Context, group string) (moved int, err error) {
	if err := cmp.Or(CheckGroup(group), e.CheckWritable(), ctx.Err()); err != nil {
		return 0, err
	}
	for id := 0; ; id++ {
		q, err := e.Queue(prop.DeadLetterPrefix+group, id)
		if errors.Is(err, errs.ErrNotFound) {
			break
		} else if err != nil {
			return moved, err
		}
		for end := q.Visible.Load(); q.First.Load() < end && !q.Topic.Deleted.Load(); {
			ok, err := e.redriveOne(ctx, group, q, q.First.Load())
			if err != nil {
				return moved, err
			} else if ok {
				moved++
			}
		}
	}
	if e.cfg.Log.Async {
		return moved, nil
	}
	return moved, e.log.Sync(ctx)
}

func (e *Engine) redriveOne(ctx context.Context, group string, q *state.Queue, offset int64) (moved bool, err error) {
	stillFirst := func() error {
		if q.Topic.Deleted.Load() || q.First.Load() != offset {
			return ErrSkip
		}
		return nil
	}
	trim := &state.Trim{Queue: q.Ref(), First: offset + 1}
	raw, err := e.rawAt(q, offset)
	if err != nil {
		e.mu.Lock()
		gone := q.Lost.Contains(offset) || stillFirst() != nil
		e.mu.Unlock()
		if gone {
			return false, e.Do(ctx, trim, stillFirst, false)
		}
		return false, fmt.Errorf("%s/%d offset %d: %w", q.Topic.Name, q.ID, offset, err)
	}
	origin, ok := prop.ParsePlace(string(raw.Properties().Get(prop.Dead)))
	if !ok { // a broker's, or an ordinary message
		origin = prop.Place{Topic: string(raw.Properties().Get(prop.RetryTopic)), N: -1}
	}
	t, err := e.retryTopic(ctx, state.Owner{Group: group, Topic: origin.Topic})
	if err != nil {
		return false, err
	}

	d := e.Draft()
	defer d.Release()
	fields, queue, check := fieldsToCopy(raw, q.Topic.Name, prop.Dead, prop.Reason, prop.RetryTopic), q.ID, stillFirst
	if t != nil {
		fields, queue = fieldsToCopy(raw, t.Name), 0
		fields.Retries, fields.Properties = 0, fields.Properties.Append(prop.Retry, origin.String())
		check = func() error { return cmp.Or(whileExists(t)(), stillFirst()) }
	}
	if _, err := d.addCopy(&fields, queue, check); err != nil {
		return false, err
	}
	err = d.commitWith(ctx, trim, check)
	e.sweeper.ask()
	return err == nil && t != nil && !d.items[0].dropped, err
}
