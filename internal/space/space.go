// Package space owns retention. Its one job, the sweep, moves the queues' first offsets
// as the policies say (policy.go), finds the segments with nothing live in them
// (liveness.go), and removes those (reclaim.go). What it decides is in decide.go.
package space

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace/millrace/internal/chore"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/recovery"
	"github.com/millrace/millrace/internal/state"
)

// Limits is what the store's options say about space.
type Limits struct {
	Policy         state.Policy // of the topics that have none
	MaxBytes       int64
	RejectWhenFull bool
	MaxReserve     int64 // what the log takes ahead of its end
}

// Keeper applies retention.
type Keeper struct {
	j           *journal.Journal
	indexes     *index.Indexes
	records     *reader.Records
	checkpoints *recovery.Checkpointer
	sweeper     *chore.Chore
	limits      Limits

	removing sync.Mutex // held to remove segments, or to forbid that
	holds    atomic.Int32

	needMu sync.Mutex
	need   *need // of the appends that the next sweep is to know of, or nil

	// The sweep's own.
	cursor       *index.Cursor
	heads        map[*state.Queue]head
	witnesses    map[int64]witness // by segment
	lastSnapshot journal.Snapshot
	measuredAt   int64 // the log's end when a sweep last measured the overhead
}

// need is what appends that have found no room ask of a sweep, and its answer.
type need struct {
	bytes int64
	stuck atomic.Bool
}

// New returns a store's Keeper. The sweeper is the chore that runs its Sweep.
func New(j *journal.Journal, indexes *index.Indexes, records *reader.Records, checkpoints *recovery.Checkpointer, sweeper *chore.Chore, limits Limits) *Keeper {
	return &Keeper{
		j: j, indexes: indexes, records: records, checkpoints: checkpoints, sweeper: sweeper, limits: limits,
		cursor: indexes.Cursor(), heads: map[*state.Queue]head{}, witnesses: map[int64]witness{},
	}
}

// Sweep is the sweeper's job.
func (k *Keeper) Sweep() (dueIn time.Duration, err error) {
	k.needMu.Lock()
	need := k.need
	k.need = nil
	k.needMu.Unlock()
	defer k.j.Review()
	for {
		dueIn, err = k.trySweep(need)
		if !errors.Is(err, errWanted) {
			return dueIn, err
		}
	}
}

func (k *Keeper) trySweep(need *need) (dueIn time.Duration, err error) {
	if err := k.j.CheckWritable(); err != nil {
		return chore.Never, err
	}
	now := time.Now()
	var due soonest
	due.note(k.j.ExpireIDs(now.UnixMilli()))
	s := k.survey()
	if err := k.applyMaxAge(s.extents, now, &due); err != nil {
		return chore.Never, err
	}
	if err := k.trim(s.extents); err != nil {
		return chore.Never, err
	}
	if err := k.reclaim(s, need); err != nil || !due.known {
		return chore.Never, err
	}
	return max(chore.Until(now, due.at), chore.Soon), nil
}

// soonest is the least of some times.
type soonest struct {
	at    int64
	known bool
}

func (s *soonest) note(at int64, ok bool) {
	if ok && (!s.known || at < s.at) {
		s.at, s.known = at, true
	}
}

func (k *Keeper) ask(bytes int64) *need {
	k.needMu.Lock()
	defer k.needMu.Unlock()
	if k.need == nil {
		k.need = new(need)
	}
	k.need.bytes = max(k.need.bytes, bytes)
	return k.need
}

// MakeRoom implements journal.Space.
func (k *Keeper) MakeRoom(ctx context.Context, bytes int64) (stuck bool, err error) {
	need := k.ask(bytes)
	err = k.sweeper.Await(ctx)
	return need.stuck.Load(), err
}

// NoteNoRoom implements journal.Space.
func (k *Keeper) NoteNoRoom() {
	k.ask(0)
	k.sweeper.AskSoon()
}

// Held implements journal.Space.
func (k *Keeper) Held() bool { return k.holds.Load() > 0 }

// Hold keeps every segment until release is called.
func (k *Keeper) Hold(ctx context.Context) (release func()) {
	if k.j.CheckWritable() == nil {
		// Let retention have its turn, or holds in a loop would starve it. If it fails that
		// has been logged, and is no reason to refuse.
		_ = k.sweeper.Await(ctx)
	}
	k.removing.Lock()
	defer k.removing.Unlock()
	k.holds.Add(1)
	return func() {
		k.holds.Add(-1)
		k.sweeper.Ask()
	}
}
