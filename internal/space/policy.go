package space

import (
	"errors"
	"maps"
	"time"

	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/state"
)

// survey is the queues as a sweep found them. They have every message below tally.End.
type survey struct {
	tally   journal.Tally
	extents []extent
}

// extent is a queue's live offsets. The sweep moves first as far as it is to be trimmed.
type extent struct {
	q                    *state.Queue
	first, visible, next int64
	maxAge               time.Duration
	consumed             int64 // what the groups had finished, if the policy goes by that
}

func (x *extent) isDeleted() bool { return x.q.Topic.Deleted.Load() }

// survey leaves out what the groups have finished, where the policy says so.
func (k *Keeper) survey() survey {
	found := survey{tally: k.j.Tally()}
	found.extents = make([]extent, 0, found.tally.Queues)
	k.j.Walk(func(s *state.State, spend func(int)) {
		for q := range s.EachQueue(spend) {
			if q.Next == 0 {
				continue
			}
			policy := policyOf(q.Topic, k.limits.Policy)
			x := extent{q: q, first: q.First.Load(), visible: q.Visible.Load(), next: q.Next, maxAge: policy.MaxAge}
			if x.visible < x.next && policy != (state.Policy{}) {
				k.sweeper.AskSoon() // to look at the rest when it is durable
			}
			if policy.Consumed {
				x.consumed = min(s.Consumed(q), x.visible)
				x.first = max(x.first, x.consumed)
				spend(len(s.Subscriptions[q.Topic.Name]))
			}
			found.extents = append(found.extents, x)
		}
	})
	maps.DeleteFunc(k.heads, func(q *state.Queue, h head) bool { return q.Topic.Deleted.Load() || h.offset < q.First.Load() })
	return found
}

// head is what is known of a queue's oldest message. It is kept, so a sweep that finds
// nothing changed reads nothing.
type head struct {
	offset, logOffset int64
	storedAt          int64
	timed             bool // storedAt is known
}

// head describes the message at x.first, which must exist.
func (k *Keeper) head(x *extent, timed bool) (head, error) {
	h, known := k.heads[x.q]
	if !known || h.offset != x.first {
		entry, err := k.indexes.EntryAt(x.q, x.first)
		if err != nil {
			return h, err
		}
		h = head{offset: x.first, logOffset: entry.LogOffset}
		k.heads[x.q] = h
	}
	if !timed || h.timed {
		return h, nil
	}
	storedAt, err := k.records.StoredAt(x.q, x.first, x.next)
	if err != nil {
		return h, err
	}
	h.storedAt, h.timed = storedAt, true
	k.heads[x.q] = h
	return h, nil
}

// each calls visit for the extents. It stops if the store closes, and ignores the errors
// of a topic that has been deleted meanwhile.
func (k *Keeper) each(extents []extent, visit func(*extent) error) error {
	for i := range extents {
		if err := k.j.CheckOpen(); err != nil {
			return err
		}
		x := &extents[i]
		if x.isDeleted() {
			continue
		}
		if err := visit(x); err != nil && !x.isDeleted() {
			return err
		}
	}
	return nil
}

// applyMaxAge moves each first past what has expired, and notes when the next message will.
func (k *Keeper) applyMaxAge(extents []extent, now time.Time, due *soonest) error {
	return k.each(extents, func(x *extent) error {
		for x.maxAge > 0 && x.first < x.visible {
			head, err := k.head(x, true)
			if err != nil {
				return err
			}
			cutoff := now.Add(-x.maxAge).UnixMilli()
			if head.storedAt >= cutoff {
				due.note(head.storedAt+x.maxAge.Milliseconds()+1, true)
				return nil
			}
			first, err := k.records.SearchTime(x.q, x.first, x.visible, cutoff)
			if err != nil {
				return err
			}
			x.first = max(first, x.first+1)
		}
		return nil
	})
}

var errWanted = errors.New("a group has gone back to messages that were to be dropped")

// trim logs the extents' new first offsets.
func (k *Keeper) trim(extents []extent) error {
	ops := k.j.Ops(k.j.Ctx)
	for i := range extents {
		if x := &extents[i]; x.first > x.q.First.Load() {
			ops.Add(&state.Trim{Queue: x.q.Ref(), First: x.first}, x.checkStillDue)
		}
	}
	return ops.Finish(false)
}

func (x *extent) checkStillDue(s *state.State) error {
	if x.isDeleted() {
		return journal.ErrSkip
	}
	if x.consumed > x.q.First.Load() && s.Consumed(x.q) < x.consumed {
		return errWanted
	}
	return nil
}
