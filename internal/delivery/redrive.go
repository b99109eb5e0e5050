package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/state"
)

// Redrive moves a group's dead letters back to it, and returns how many. Those that it
// cannot move stay where they are. If one is damaged, that is the error in the end.
func (o *Office) Redrive(ctx context.Context, group string) (moved int, err error) {
	if err := cmp.Or(checkGroup(group), o.j.CheckWritable(), ctx.Err()); err != nil {
		return 0, err
	}
	defer o.sweeper.Ask()
	var damage error
	for id := 0; ; id++ {
		q, err := o.j.Queue(prop.DeadLetterPrefix+group, id)
		if errors.Is(err, errs.ErrNotFound) {
			break
		}
		if err != nil {
			return moved, err
		}
		r := redrive{o: o, group: group, q: q, in: o.records.Reader(q, 0, nil)}
		r.in.End = q.Visible.Load()
		err = r.run(ctx)
		moved += r.moved
		if err != nil {
			return moved, err
		}
		damage = cmp.Or(damage, r.damage)
	}
	if o.j.Async {
		return moved, damage
	}
	return moved, cmp.Or(o.j.Log.Sync(ctx), damage)
}

// RedriveOne moves one dead letter back to its group.
func (o *Office) RedriveOne(ctx context.Context, group string, dead *codec.Record) error {
	if err := checkGroup(group); err != nil {
		return err
	}
	if topic := prop.DeadLetterPrefix + group; dead.Topic != topic {
		return fmt.Errorf("%w: the record is of topic %.300q, and the group's dead letters are in %q", errs.ErrInvalid, dead.Topic, topic)
	}
	q, err := o.writableQueue(ctx, state.Ref{Topic: dead.Topic, ID: dead.QueueID})
	if err != nil {
		return err
	}
	offset := dead.Offset
	if dead.Size > 0 && dead.LogOffset < q.Born {
		return fmt.Errorf("%w: topic %q has been deleted since the dead letter was read", errs.ErrNotFound, dead.Topic)
	}
	if next := q.Visible.Load(); offset < 0 || offset >= next {
		return fmt.Errorf("%w: %w", errs.ErrNotFound, q.OutOfRange(offset, q.Oldest(), next))
	}
	if !q.Has(offset) {
		return q.Dropped(offset)
	}
	defer o.sweeper.Ask()
	r := redrive{o: o, group: group, q: q, in: o.records.Reader(q, offset, nil), next: offset, stayers: q.Oldest() < offset}
	r.in.End = offset + 1
	switch err := cmp.Or(r.run(ctx), r.damage); {
	case err != nil:
		return err
	case r.moved > 0:
		return o.awaitDurable(ctx)
	case r.refusal != nil:
		return fmt.Errorf("%s/%d offset %d: %w", dead.Topic, q.ID, offset, r.refusal)
	}
	return q.Dropped(offset)
}

// redrive is one pass through a queue of dead letters.
type redrive struct {
	o     *Office
	group string
	q     *state.Queue
	in    *reader.Reader

	next    int64
	stayers bool // some below next have stayed, so the queue cannot simply be trimmed
	moved   int
	damage  error
	refusal error // why the last of the stayers did
}

func (r *redrive) run(ctx context.Context) error {
	limit := 1 // a large append that fails has used the reserve up, so they start small
	for {
		first := r.q.First.Load()
		r.stayers = r.stayers && first < r.next
		r.next = max(r.next, first)
		if r.next >= r.in.End || r.q.Topic.Deleted.Load() {
			return nil
		}
		b := redriveBatch{redrive: r, first: first, gaps: r.q.Gaps(), limit: limit, targets: map[string]*state.Topic{}, born: map[string]int64{}}
		err := b.move(ctx)
		switch taken := int(b.taken.Size()); {
		case err == nil:
			r.next = r.in.Next
			r.moved += taken
			limit = max(limit, 2*taken)
		case errs.IsFull(err) && taken > 1: // fewer may get by on the reserve
			limit = 1
		case !errors.Is(err, errOvertaken) && b.checkUnchanged(nil) == nil:
			return err
		}
	}
}

// redriveBatch is some dead letters. Their copies and the op that drops them are one
// append, so each moves exactly once.
type redriveBatch struct {
	*redrive
	first   int64
	gaps    state.Gaps
	targets map[string]*state.Topic // by the topic that they came from; nil if that is gone
	born    map[string]int64        // and the log offset at which that was created
	limit   int                     // on how many are taken
	taken   state.Ranges
}

var (
	errOvertaken = errors.New("the dead letters or their topics have changed meanwhile")
	errStays     = fmt.Errorf("%w: the dead letter names no topic that exists", errs.ErrNotFound)
)

func (b *redriveBatch) move(ctx context.Context) error {
	d := b.o.j.Draft()
	defer d.Release()
	b.in.Next = b.next
	err := b.in.Load(reader.ScanSize)
	if err == nil {
		err = b.gather(ctx, d)
	}
	if errors.Is(err, errs.ErrCorrupt) {
		b.damage, b.stayers = err, true
		b.in.Next++
		return nil
	}
	switch {
	case err != nil:
		return err
	case !b.stayers:
		return d.CommitWith(ctx, &state.Trim{Queue: b.q.Ref(), First: b.in.Next}, b.checkUnchanged)
	case len(b.taken) > 0:
		return d.CommitWith(ctx, &state.Drop{Queue: b.q.Ref(), Offsets: state.GapsOf(b.taken...)}, b.checkUnchanged)
	}
	return ctx.Err()
}

// gather adds copies of what has been loaded. It stops short of the first that stays, so
// that a store needs format 2 only for what lies behind that.
func (b *redriveBatch) gather(ctx context.Context, d *journal.Draft) error {
	// A copy may have a longer topic than its original, and the op has a name and gaps.
	const slack = opRoom + 2*255 + 600
	for d.Len() < b.limit {
		raw, found, err := b.in.StepRaw()
		offset := b.in.Next - 1
		if err != nil && d.Len() == 0 {
			return err
		}
		if !found { // any error will come again, in its turn
			return nil
		}
		if d.IsFull(len(raw.Bytes()) + slack) {
			b.in.Next = offset
			return nil
		}
		switch err := b.add(ctx, d, raw); {
		case err == nil:
			b.taken.Add(state.Range{From: offset, To: offset + 1})
		case !errors.Is(err, errStays) && !errors.Is(err, errs.ErrTooLarge):
			return err
		case !b.stayers && d.Len() > 0:
			b.in.Next = offset
			return nil
		default:
			b.stayers, b.refusal = true, err
		}
	}
	return nil
}

func (b *redriveBatch) add(ctx context.Context, d *journal.Draft, raw codec.Raw) error {
	origin, ok := prop.ParsePlace(string(raw.Properties().Get(prop.Dead)))
	if !ok { // a broker's, or an ordinary message
		origin = prop.Place{Topic: string(raw.Properties().Get(prop.RetryTopic)), N: -1}
	}
	t, known := b.targets[origin.Topic]
	if !known {
		var err error
		t, err = b.o.RetryTopic(ctx, state.Owner{Group: b.group, Topic: origin.Topic})
		if err != nil {
			return err
		}
		b.targets[origin.Topic] = t
	}
	if t == nil {
		return errStays
	}
	if b.isOfEarlierTopic(raw, origin.Topic) { // whose offset is now another message's
		origin.N = -1
	}
	var check journal.Check
	if d.Len() == 0 { // which fails them all, should the op have to go by itself
		check = b.checkUnchanged
	}
	fields := journal.FieldsToCopy(raw, t.Name)
	fields.Retries = 0
	fields.Properties = fields.Properties.Append(prop.Retry, origin.String())
	return d.AddCopy(&fields, 0, check)
}

func (b *redriveBatch) isOfEarlierTopic(dead codec.Raw, topic string) bool {
	born, known := b.born[topic]
	if !known {
		b.o.j.View(func(s *state.State) {
			if t := s.Topics[topic]; t != nil {
				born = t.Born
			}
		})
		b.born[topic] = born
	}
	return dead.LogOffset() < born
}

func (b *redriveBatch) checkUnchanged(*state.State) error {
	read := state.Range{From: b.next, To: b.in.Next}
	if b.q.Topic.Deleted.Load() || b.q.First.Load() != b.first || b.q.Gaps().Count(read) != b.gaps.Count(read) {
		return errOvertaken
	}
	for _, t := range b.targets {
		if t != nil && t.Deleted.Load() {
			return errOvertaken
		}
	}
	return nil
}
