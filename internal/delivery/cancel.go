package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/state"
)

// errMovedOn matches ErrNotFound too, which is what a caller who came a moment later would get.
var errMovedOn = fmt.Errorf("%w: %w: what was pending under the id has just been delivered, cancelled or moved", errs.ErrConflict, errs.ErrNotFound)

// Cancel drops all that is pending under an id.
func (sc *Scheduler) Cancel(ctx context.Context, topic, id string) error {
	return sc.steer(ctx, func(d *journal.Draft) error { return sc.AddCancel(d, topic, id) })
}

// AddCancel adds that to a draft, which then fails unless all of it is still pending.
func (sc *Scheduler) AddCancel(d *journal.Draft, topic, id string) error {
	found, err := sc.findPending(topic, id)
	if err != nil {
		return err
	}
	return d.AllOrNone(func() error { return addCancels(d, found) })
}

// Reschedule replaces all that is pending under an id by copies that are due at another time.
func (sc *Scheduler) Reschedule(ctx context.Context, topic, id string, due int64) error {
	return sc.steer(ctx, func(d *journal.Draft) error {
		found, err := sc.findPending(topic, id)
		if err != nil {
			return err
		}
		for _, p := range found {
			raw, err := sc.rawOf(p)
			if err != nil {
				return err
			}
			if err := addRescheduled(d, p, raw, due); err != nil {
				return err
			}
		}
		return addCancels(d, found)
	})
}

func (sc *Scheduler) findPending(topic, id string) ([]state.Pending, error) {
	if id == "" {
		return nil, fmt.Errorf("%w: the id is empty", errs.ErrInvalid)
	}
	return sc.records.PendingWithID(topic, id)
}

// steer commits what fill adds, and begins again if that has moved on meanwhile.
func (sc *Scheduler) steer(ctx context.Context, fill func(*journal.Draft) error) error {
	try := func() error {
		d := sc.j.Draft()
		defer d.Release()
		if err := fill(d); err != nil {
			return err
		}
		return d.Commit(ctx, true)
	}
	for {
		if err := cmp.Or(sc.j.CheckWritable(), ctx.Err()); err != nil {
			return err
		}
		if err := try(); !errors.Is(err, errMovedOn) {
			return err
		}
	}
}

// addCancels adds an op for each target. A delivery is one append with the watermark that ends
// the wait, so under the lock a message is either still pending or delivered.
func addCancels(d *journal.Draft, found []state.Pending) error {
	for len(found) > 0 {
		op := &state.Cancel{Topic: found[0].Topic}
		for ; len(found) > 0 && found[0].Topic == op.Topic; found = found[1:] {
			op.Keys = append(op.Keys, found[0].Key)
		}
		err := d.Op(op, func(s *state.State) error {
			for _, k := range op.Keys {
				if !s.Schedule.Has(state.Pending{Key: k, Topic: op.Topic}) {
					return errMovedOn
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (sc *Scheduler) rawOf(p state.Pending) (codec.Raw, error) {
	raw, err := sc.records.RawOf(p)
	if errors.Is(err, reader.ErrNotPending) {
		return raw, errMovedOn
	}
	return raw, err
}

func addRescheduled(d *journal.Draft, p state.Pending, raw codec.Raw, due int64) error {
	to, _ := journal.TargetOf(raw)
	fields := journal.FieldsToCopy(raw, p.Topic, prop.Retry, prop.Dead, prop.Reason, prop.Hops, prop.Dedup)
	if !state.Hidden(p.Topic) { // a retry's is that of the message that failed
		rest := journal.Without(fields.Properties, func(name string) bool { return name == prop.DeliverAt })
		fields.Properties = rest.Append(prop.DeliverAt, strconv.FormatInt(due, 10))
	}
	return d.AddPending(&fields, to.Queue, due, nil)
}
