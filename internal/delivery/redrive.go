package delivery

import (
	"cmp"
	"context"
	"errors"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/state"
)

// Redrive moves a group's dead letters back to it, and returns how many. Those
// with no topic to go back to move to the end of their queue instead.
func (o *Office) Redrive(ctx context.Context, group string) (moved int, err error) {
	if err := cmp.Or(checkGroup(group), o.j.CheckWritable(), ctx.Err()); err != nil {
		return 0, err
	}
	defer o.sweeper.Ask()
	for id := 0; ; id++ {
		q, err := o.j.Queue(prop.DeadLetterPrefix+group, id)
		if errors.Is(err, errs.ErrNotFound) {
			break
		}
		if err != nil {
			return moved, err
		}
		n, err := o.redriveQueue(ctx, group, q)
		moved += n
		if err != nil {
			return moved, err
		}
	}
	if o.j.Async {
		return moved, nil
	}
	return moved, o.j.Log.Sync(ctx)
}

func (o *Office) redriveQueue(ctx context.Context, group string, q *state.Queue) (moved int, err error) {
	r := o.records.Reader(q, 0, nil)
	r.End = q.Visible.Load()
	limit := 1 // a large append that fails has used the reserve up, so they start small
	for q.First.Load() < r.End && !q.Topic.Deleted.Load() {
		b := redriveBatch{o: o, group: group, q: q, first: q.First.Load(), limit: limit, targets: map[string]*state.Topic{}}
		err := b.move(ctx, r)
		switch {
		case err == nil:
			moved += b.moved
			limit = max(limit, 2*b.taken)
		case errs.IsFull(err) && b.taken > 1: // fewer may get by on the reserve
			limit = 1
		case !errors.Is(err, errOvertaken) && b.checkUnchanged(nil) == nil:
			return moved, err
		}
	}
	return moved, nil
}

// redriveBatch is the oldest dead letters of a queue. Their copies and the op that drops
// them are one append, so each moves exactly once.
type redriveBatch struct {
	o       *Office
	group   string
	q       *state.Queue
	first   int64
	targets map[string]*state.Topic // by the topic that they came from; nil if that is gone
	limit   int                     // on taken
	taken   int
	moved   int // those of them that go back to the group
}

var errOvertaken = errors.New("the dead letters or their topics have changed meanwhile")

func (b *redriveBatch) move(ctx context.Context, r *reader.Reader) error {
	d := b.o.j.Draft()
	defer d.Release()
	r.Next = b.first
	if err := r.Load(reader.ScanSize); err != nil {
		return err
	}
	for b.taken < b.limit {
		raw, found, err := r.StepRaw()
		if err != nil && r.Next == b.first {
			return err
		}
		if !found { // any error will come again, in its turn
			break
		}
		// A copy may have a longer topic than its original, and so does the op.
		const names = 2 * 255
		if isFull(d, len(raw.Bytes())+opRoom+names) {
			r.Next--
			break
		}
		b.taken++
		if err := b.add(ctx, d, raw); err != nil {
			return err
		}
	}
	return d.CommitWith(ctx, &state.Trim{Queue: b.q.Ref(), First: r.Next}, b.checkUnchanged)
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
	var check journal.Check
	if d.Len() == 0 { // which fails them all, should the op have to go by itself
		check = b.checkUnchanged
	}
	if t == nil {
		fields := journal.FieldsToCopy(raw, b.q.Topic.Name, prop.Dead, prop.Reason, prop.RetryTopic)
		return d.AddCopy(&fields, b.q.ID, check)
	}
	fields := journal.FieldsToCopy(raw, t.Name)
	fields.Retries = 0
	fields.Properties = fields.Properties.Append(prop.Retry, origin.String())
	b.moved++
	return d.AddCopy(&fields, 0, check)
}

func (b *redriveBatch) checkUnchanged(*state.State) error {
	if b.q.Topic.Deleted.Load() || b.q.First.Load() != b.first {
		return errOvertaken
	}
	for _, t := range b.targets {
		if t != nil && t.Deleted.Load() {
			return errOvertaken
		}
	}
	return nil
}
