package engine

import (
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// sweepSpacing gathers the reasons for a sweep that are not urgent.
const sweepSpacing = time.Second

// retention is the sweeper's own state.
type retention struct {
	takenOver          bool
	witnesses          map[int64]witness // by segment
	lastSnapshot       state.Range
	unloggedInSnapshot int64 // Engine.unlogged when that was taken
	sweptEntries       int64 // Engine.entries when this sweep began
	measuredAt         int64 // the log's end when a sweep last measured the overhead
	removedAny         bool  // in this sweep

	removing   sync.Mutex  // held to delete a segment, or to forbid that
	sweepTimer *time.Timer // guarded by Engine.mu
}

// sweepSoon notes that something may have become due. The caller holds e.mu.
func (e *Engine) sweepSoon() {
	if e.sweepArmed {
		return
	}
	if e.sweepArmed = true; e.sweepTimer == nil {
		e.sweepTimer = time.AfterFunc(sweepSpacing, e.sweeper.ask)
	} else {
		e.sweepTimer.Reset(sweepSpacing)
	}
}

// extent is a queue's live offsets when a sweep began, and how far it is to be trimmed.
type extent struct {
	q                    *state.Queue
	first, visible, next int64
	maxAge               time.Duration
	consumed             int64 // what the groups had finished, if the policy goes by that
}

var errWanted = errors.New("a group has gone back to messages that were to be dropped")

// sweep applies retention: policy moves the queues' first offsets, and then the
// segments with nothing live in them go.
func (e *Engine) sweep() (dueIn time.Duration, err error) {
	for {
		if dueIn, err = e.trySweep(); !errors.Is(err, errWanted) {
			return dueIn, err
		}
	}
}

func (e *Engine) trySweep() (dueIn time.Duration, err error) {
	if err := errors.Join(e.CheckWritable(), e.takeOver()); err != nil {
		return never, err
	}
	now := time.Now()
	e.mu.Lock()
	e.sweepArmed = false
	e.unstage()
	e.dedup.Expire(now.UnixMilli(), math.MaxInt)
	due := []int64(nil)
	if at, ok := e.dedup.NextExpiry(); ok {
		due = append(due, at)
	}
	extents, end := e.extents(), e.log.End()
	e.sweptEntries = e.entries
	e.mu.Unlock()

	for i := range extents {
		if at, ok, err := e.applyMaxAge(&extents[i], now); err != nil && !extents[i].q.Topic.Deleted.Load() {
			return never, err
		} else if ok {
			due = append(due, at)
		}
	}
	if err := e.trim(extents); err != nil {
		return never, err
	}
	if err := e.reclaim(extents, end); err != nil || len(due) == 0 {
		return never, err
	}
	return max(untilDue(now, slices.Min(due)), sweepSpacing), nil
}

// extents returns every queue's, with what its groups have finished left out
// where the policy says so.
func (e *Engine) extents() []extent {
	var extents []extent
	for _, t := range e.state.SortedTopics() {
		policy := e.cfg.Policy
		if t.Owner != (state.Owner{}) {
			policy = state.Policy{Consumed: true}
		} else if t.Policy != nil {
			policy = *t.Policy
		}
		for _, q := range t.Queues {
			x := extent{q, q.First.Load(), q.Visible.Load(), q.Next, policy.MaxAge, 0}
			if policy.Consumed {
				x.consumed = min(e.consumed(q), x.visible)
				x.first = max(x.first, x.consumed)
			}
			if x.visible < x.next && policy != (state.Policy{}) {
				e.sweepSoon() // to look at the rest when it is durable
			}
			extents = append(extents, x)
		}
	}
	return extents
}

// consumed returns the offset below which every group has finished a queue.
func (e *Engine) consumed(q *state.Queue) int64 {
	least, groups := q.Next, 0
	for group, sub := range e.state.Subscriptions[q.Topic.Name] {
		if group != takeoverGroup {
			least, groups = min(least, sub[q.ID].Position(q)), groups+1
		}
	}
	if groups == 0 {
		return 0
	}
	return least
}

// applyMaxAge moves x.first past what has expired, and returns when the next
// message will.
func (e *Engine) applyMaxAge(x *extent, now time.Time) (due int64, ok bool, err error) {
	for x.maxAge > 0 && x.first < x.visible {
		head, err := e.head(x)
		if err != nil {
			return 0, false, err
		}
		cutoff := now.Add(-x.maxAge).UnixMilli()
		if head.StoredAt >= cutoff {
			return head.StoredAt + x.maxAge.Milliseconds() + 1, true, nil
		}
		first, err := e.searchTime(x.q, x.first, x.visible, cutoff)
		if err != nil {
			return 0, false, err
		}
		x.first = max(first, x.first+1)
	}
	return 0, false, nil
}

// head describes the message at x.first. It is cached, so a sweep that finds
// nothing changed reads nothing.
func (e *Engine) head(x *extent) (state.Head, error) {
	if h := x.q.Head; h.Known && h.Offset == x.first {
		return h, nil
	}
	entry, err := e.entryAt(x.q, x.first)
	if err != nil {
		return state.Head{}, err
	}
	storedAt, err := e.storedAtOf(x.q, x.first, x.next)
	if err != nil {
		return state.Head{}, err
	}
	x.q.Head = state.Head{Known: true, Offset: x.first, LogOffset: entry.LogOffset, StoredAt: storedAt}
	return x.q.Head, nil
}

// trim logs the extents' new first offsets.
func (e *Engine) trim(extents []extent) error {
	ops := e.Ops(e.ctx)
	for _, x := range extents {
		if x.first > x.q.First.Load() {
			ops.Add(&state.Trim{Queue: x.q.Ref(), First: x.first}, func() error {
				if !x.q.Topic.Deleted.Load() && x.consumed > x.q.First.Load() && e.consumed(x.q) < x.consumed {
					return errWanted
				}
				return whileExists(x.q.Topic)()
			})
		}
	}
	return ops.Finish(false)
}

// trimIndexes gives back the space of trimmed entries. The trims are durable.
func (e *Engine) trimIndexes(extents []extent) (err error) {
	e.indexMu.Lock()
	defer e.indexMu.Unlock()
	for _, x := range extents {
		if !x.q.Topic.Deleted.Load() && !errors.Is(err, errs.ErrFull) {
			err = errors.Join(err, x.q.Index.Load().Trim(x.first))
		}
	}
	return err
}
