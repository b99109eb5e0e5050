package millrace

import (
	"context"
	"iter"
	"time"

	"github.com/millrace/millrace/internal/record"
)

// Pending is a delayed message or a retry that is not yet due. The Record of a delayed message has
// Offset -1, and that of a retry has the place of the message that failed.
type Pending struct {
	Record
	Group string // of a retry; empty for a delayed message
	Due   time.Time
}

// Pending yields a topic's delayed messages and all groups' retries of it, soonest first, in bounded
// memory. It passes over what is put or moved after the loop begins, so the loop may call
// [Store.Reschedule]. It treats errors as [Store.Read] does.
//
// What a writer has found due is no longer pending, even if its group has yet to get it. Nor is
// a retry of an Ordered group, which stays in its queue.
func (s *Store) Pending(topic string) iter.Seq2[Pending, error] {
	return func(yield func(Pending, error) bool) {
		if err := s.check(); err != nil {
			yield(Pending{}, err)
			return
		}
		for w, err := range s.engine.Records.Pending(topic) {
			var p Pending
			if err == nil {
				p.Record, err = s.engine.Records.Decode(&w, topic)
			}
			if isDamage(err) {
				p.Topic, p.Offset, p.LogOffset = topic, -1, w.LogOffset
			}
			if err == nil || isDamage(err) {
				p.Group, p.Due = w.Group, time.UnixMilli(w.Due)
			}
			if !yield(p, err) {
				return
			}
		}
	}
}

// Cancel drops all that [Store.Pending] has under a message id: a delayed message, or each group's retry.
// If there is nothing, the error is ErrNotFound. A message is cancelled or delivered, never both.
// It waits as [Store.Put] does.
//
// Deduplication still remembers the id. The first Cancel or Reschedule makes the store format 2.
func (s *Store) Cancel(ctx context.Context, topic, id string) error {
	if err := s.checkWith(ctx); err != nil {
		return err
	}
	return s.engine.Scheduler.Cancel(ctx, topic, id)
}

// Reschedule gives what [Store.Cancel] would drop another due time. One that has passed, or the zero
// time, is now. A delayed message gets it as its DeliverAt. It copies them, and the copies must fit in a
// segment together.
func (s *Store) Reschedule(ctx context.Context, topic, id string, at time.Time) error {
	if err := s.checkWith(ctx); err != nil {
		return err
	}
	return s.engine.Scheduler.Reschedule(ctx, topic, id, max(record.DueAt(at), time.Now().UnixMilli()))
}
