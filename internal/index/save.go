package index

import (
	"cmp"
	"context"
	"sync"

	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/state"
)

// saved is the last mark of an index that was made durable.
type saved struct {
	index *consumequeue.Queue
	mark  []byte
	next  int64 // what the mark reaches, or short
}

// short is for a mark that a full disk has kept short of its queue's end.
const short = -1

// maxUnindexed bounds the log that Save leaves for Open to index. Otherwise a program that
// is always closed before its first checkpoint would take ever longer to open.
const maxUnindexed = 2 << 30

// Marks is the indexes' part of a checkpoint.
type Marks struct {
	List [][]byte // in the order of State.Queues
	// IndexedTo is the log offset below which they have every record. Open gets the rest
	// from the log.
	IndexedTo int64
}

// Save captures the state, and makes the indexes durable just as far. One goroutine calls it at a time.
//
// Each index costs several syncs, so beyond limit they keep the marks that they had, where
// that is safe. On a full disk it takes them as they are.
func (x *Indexes) Save(ctx context.Context, limit int) (journal.Capture, Marks, error) {
	if err := x.awaitDeletions(); err != nil {
		return journal.Capture{}, Marks{}, err
	}
	capture, s, err := x.flushAndMark(ctx, limit)
	if err != nil {
		return capture, Marks{}, err
	}
	err = syncAll(ctx, s.written)
	x.topUnsynced = x.topUnsynced || len(s.written) > 0
	if err == nil && x.topUnsynced {
		err = x.j.FS.SyncDir(x.j.Dir)
		x.topUnsynced = err != nil
	}

	x.mu.Lock()
	defer x.mu.Unlock()
	for _, w := range s.written {
		if w.synced {
			x.saved[w.q] = w.saved
		}
	}
	if err == nil && s.generation == x.generation {
		x.savedTo = s.IndexedTo
	}
	return capture, s.Marks, err
}

// saving is a Save under way.
type saving struct {
	Marks
	written    []written
	generation int
}

type written struct {
	saved
	q      *state.Queue
	synced bool
}

func (x *Indexes) flushAndMark(ctx context.Context, limit int) (journal.Capture, *saving, error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	capture, backlog := x.j.Captor.CaptureWithBacklog()
	x.accept(backlog)
	x.forgetDeleted()
	queues := capture.Queues()
	s := &saving{Marks: Marks{List: make([][]byte, len(queues))}, generation: x.generation}
	full, deferred := capture.DiskFull, false
	mayDefer := capture.End-max(x.savedTo, x.j.Log.Status().First) <= maxUnindexed
	for i, end := range queues {
		if err := ctx.Err(); err != nil {
			return capture, nil, err
		}
		q, index := end.Queue, end.Queue.Index.Load()
		was := x.saved[q]
		var err error
		switch {
		case was.index == index && was.next == end.Next, end.Next == 0:
			s.List[i], err = index.Mark(0) // which writes nothing
		case len(s.written) >= limit && mayDefer && was.next != short:
			deferred = true
			s.List[i], err = x.lastMark(q)
		default:
			var now saved
			now, err = mark(index, end.Next, full)
			full = now.next == short
			if index.Size() > 0 && !full {
				x.account(q)
			}
			s.List[i], s.written = now.mark, append(s.written, written{saved: now, q: q})
		}
		if err != nil {
			return capture, nil, err
		}
	}
	if !full && !deferred {
		x.noteFiled(backlog)
	}
	s.IndexedTo = x.filedTo
	if deferred {
		s.IndexedTo = min(x.filedTo, x.savedTo)
	}
	return capture, s, nil
}

func (x *Indexes) forgetDeleted() {
	for q := range x.saved {
		if q.Topic.Deleted.Load() {
			delete(x.saved, q)
		}
	}
}

// mark flushes an index up to next, unless the disk is full.
func mark(index *consumequeue.Queue, next int64, full bool) (saved, error) {
	if !full {
		mark, err := index.Mark(next)
		if !errs.IsFull(err) {
			return saved{index, mark, next}, err
		}
	}
	mark, err := index.Mark(0)
	return saved{index, mark, short}, err
}

// lastMark returns a mark that is durable already, if need be that of an empty index.
func (x *Indexes) lastMark(q *state.Queue) ([]byte, error) {
	was, first := x.saved[q], q.First.Load()
	// Once it has no live entry, Trim may delete the file that it ends in.
	if was.index == q.Index.Load() && was.next > first {
		return was.mark, nil
	}
	return x.j.NewIndex(q, first).Mark(0)
}

// syncAll syncs many at once, which lets the disk share its flushes among them.
func syncAll(ctx context.Context, all []written) error {
	const perGoroutine, maxGoroutines = 16, 32
	failures := make([]error, min(len(all)/perGoroutine+1, maxGoroutines))
	var syncing sync.WaitGroup
	for g := range failures {
		syncing.Go(func() {
			for i := g; i < len(all) && failures[g] == nil; i += len(failures) {
				failures[g] = cmp.Or(ctx.Err(), all[i].index.Sync())
				all[i].synced = failures[g] == nil
			}
		})
	}
	syncing.Wait()
	return cmp.Or(failures...)
}

// Generation counts the times that indexes have been replaced, each of which outdates
// the last checkpoint.
func (x *Indexes) Generation() int {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.generation
}
