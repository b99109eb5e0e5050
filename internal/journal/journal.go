// Package journal owns the append lock and all that it guards: the state, the
// remembered ids and the order of appends.
//
// Everything that changes a store is one atomic append. Plain puts go as a Parcel, and
// all else as a Draft. Either is admitted (admission.go), may have to wait for room
// (relief.go), and is then shown to readers (publish.go).
//
// No other room can name the lock, which is lent only to the log. They see the state through View, Walk and
// the Captor, none of which holds it for a time that grows with the store.
package journal

import (
	"context"
	"iter"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/chore"
	"github.com/millrace/millrace/internal/dedup"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/site"
	"github.com/millrace/millrace/internal/state"
)

// Limits is what the store's options say about appends.
type Limits struct {
	MaxMessageSize int
	Compression    codec.Compression
	Dedups         bool
	MaxBytes       int64
	RejectWhenFull bool
}

// Contents is what the log adds up to.
type Contents struct {
	State    *state.State
	IDs      *dedup.Table
	StoredAt int64 // the newest store time, which never goes back
}

// Helpers are those whom appends give work, and sometimes wait for. They live in the
// rooms above.
type Helpers struct {
	Spiller, Checkpointer, Sweeper, Deliverer *chore.Chore
	Compactor                                 *chore.Chore
	Dater                                     *chore.Chore // finds each group's oldest message
	Space                                     Space
}

const cacheLine = 64

// Journal is the one way into a store's log.
type Journal struct {
	*site.Site
	Captor   Captor
	Follower Follower

	limits  Limits
	helpers Helpers
	relief  relief

	drafts, parcels sync.Pool
	putTime         atomic.Int64
	aheadTo         atomic.Int64 // the last store time that was later than the clock
	format          atomic.Int64 // that the log has been raised to, since Open

	_     [cacheLine]byte
	lobby sync.Mutex // where puts queue for mu
	_     [cacheLine]byte

	// mu is the append lock. It guards the books, and is never held while waiting for
	// the disk.
	mu sync.Mutex
	books
}

// New returns the journal of a log that ends with these contents. It needs Start.
func New(s *site.Site, limits Limits, c Contents) *Journal {
	j := &Journal{Site: s, limits: limits}
	j.books = books{site: s, helpers: &j.helpers, state: c.State, ids: c.IDs, storedAt: c.StoredAt}
	j.gate.rules = rules{async: s.Async, segmentSize: s.SegmentSize, maxBytes: limits.MaxBytes, rejectWhenFull: limits.RejectWhenFull}
	j.backlog.epoch = 1
	j.aheadTo.Store(c.StoredAt)
	j.Captor.j, j.Follower.j, j.relief.j = j, j, j
	j.relief.reserve = &reserve{site: s, size: reserveSize(s.SegmentSize, limits.MaxBytes), changed: j.Review}
	j.gate.reserveShort = &j.relief.reserve.short
	s.Backstage.ShareLock(&j.mu)
	return j
}

// Start readies the journal for appends. The last checkpoint is at a log offset.
func (j *Journal) Start(h Helpers, checkpointAt int64) error {
	j.helpers = h
	j.gate.checkpointFrom = checkpointAt
	if format := j.state.Format; format > state.FirstFormat { // the checkpoints may have been lost
		if err := j.Backstage.RaiseFormat(format); err != nil && !errs.IsFull(err) {
			return err
		}
	}
	if j.ReadOnly {
		return nil
	}
	return j.relief.reserve.open()
}

// View calls look under the append lock, with every index as long as its queue. It must
// be brief, and keep no part of the state but the queues, topics and cursors themselves.
func (j *Journal) View(look func(*state.State)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.backlog.unstage()
	look(j.state)
}

// Walk is View for work that grows with the store. It calls spend with the number of
// things it has looked at, and must expect the state to change in there.
func (j *Journal) Walk(walk func(s *state.State, spend func(cost int))) {
	spent := 0
	spend := func(cost int) {
		spent += cost
		if spent >= state.Step {
			spent = 0
			j.unlocked(func() {})
		}
	}
	j.View(func(s *state.State) { walk(s, spend) })
}

// unlocked lets appends in while it does some work.
func (j *Journal) unlocked(work func()) {
	j.mu.Unlock()
	runtime.Gosched() // whoever that has woken is queued behind this goroutine
	work()
	j.mu.Lock()
	j.backlog.unstage()
}

// Names returns, sorted, and once each, those of some names that users may see.
func (j *Journal) Names(each func(*state.State) iter.Seq[string]) ([]string, error) {
	if err := j.CheckOpen(); err != nil {
		return nil, err
	}
	names := make([]string, 0, j.Tally().Topics)
	j.Walk(func(s *state.State, spend func(int)) {
		for name := range each(s) {
			names = append(names, name)
			spend(1)
		}
	})
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), state.Hidden), nil
}

// Queue returns a queue that users may see.
func (j *Journal) Queue(topic string, id int) (*state.Queue, error) {
	if err := j.CheckOpen(); err != nil {
		return nil, err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.state.UserQueue(topic, id)
}

// NewestStoreTime returns the store time of the last append, in Unix milliseconds.
func (j *Journal) NewestStoreTime() int64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.storedAt
}

// ExpireIDs forgets the ids that have left the window, and returns when the next will.
func (j *Journal) ExpireIDs(now int64) (next int64, ok bool) {
	j.Walk(func(_ *state.State, spend func(int)) {
		for j.ids.Expire(now, state.Step) && j.Ctx.Err() == nil {
			spend(state.Step)
		}
		next, ok = j.ids.NextExpiry()
	})
	return next, ok
}

// ForgetLostIDs lets the messages that Repair has given up be put again. It goes through all ids at
// once, so nothing else may be using the store.
func (j *Journal) ForgetLostIDs() {
	j.View(func(s *state.State) {
		if len(s.Excused) == 0 {
			return
		}
		j.ids.Keep(func(e dedup.Entry) bool {
			q := s.Queue(e.Topic, e.QueueID)
			return !s.Excused.Contains(e.LogOffset) && (q == nil || e.LogOffset < q.Born || !q.Lost.Contains(e.Offset))
		})
	})
}

// Sync waits until all appends so far are durable.
func (j *Journal) Sync(ctx context.Context) error {
	if err := j.CheckOpen(); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := j.Log.Sync(ctx); err != nil {
		return err
	}
	return j.SaveUnlogged(ctx)
}
