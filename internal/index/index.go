// Package index owns the queues' index files. It writes out the entries that the journal
// has put in memory, makes them durable for a checkpoint, trims them, and rebuilds them
// from the log.
package index

import (
	"context"
	"errors"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/chore"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// Indexes is all the indexes of a store.
type Indexes struct {
	j            *journal.Journal
	checkpointer *chore.Chore

	topUnsynced bool // the name of the indexes' directory, which no index syncs itself; Save's own
	filedBytes  atomic.Int64
	dirBytes    int64 // what a directory takes

	mu         sync.Mutex                // held to change index files; taken before the append lock
	behind     map[*state.Queue]struct{} // may have entries that are in no file
	filedTo    int64                     // the log offset below which all entries are in files
	generation int
	punched    map[*state.Queue]state.Ranges // offsets whose entries are in holes
	saved      map[*state.Queue]saved
	savedTo    int64 // the log offset below which the saved marks have every entry
}

// New returns the indexes of a store, which need Open.
func New(j *journal.Journal, checkpointer *chore.Chore) *Indexes {
	return &Indexes{j: j, checkpointer: checkpointer, behind: map[*state.Queue]struct{}{}, saved: map[*state.Queue]saved{}, punched: map[*state.Queue]state.Ranges{}}
}

// DefaultFileSize keeps an index's files in proportion to the segments. RocketMQ's size
// is the most.
func DefaultFileSize(segmentSize int64) int64 {
	const entry = consumequeue.EntrySize
	return min(max(segmentSize/8/entry, 200), 300_000) * entry
}

// ValidFileSize reports whether an index could have files of this size.
func ValidFileSize(size int64) bool {
	return size > 0 && size < 1<<31 && size%consumequeue.EntrySize == 0
}

// Read reads a queue's entries, and rebuilds them if they are damaged.
func (x *Indexes) Read(q *state.Queue, dst []consumequeue.Entry, from int64) (int, error) {
	index := q.Index.Load()
	if _, next := index.Bounds(); from >= next {
		x.j.View(func(*state.State) { index = q.Index.Load() }) // the journal has the newest
	}
	n, err := index.Read(dst, from)
	if !errors.Is(err, errs.ErrCorrupt) || !q.Has(from) {
		return n, err
	}
	if err := x.heal(q, index); err != nil {
		return 0, err
	}
	return q.Index.Load().Read(dst, from)
}

// EntryAt returns one of a queue's entries.
func (x *Indexes) EntryAt(q *state.Queue, offset int64) (consumequeue.Entry, error) {
	var one [1]consumequeue.Entry
	n, err := x.Read(q, one[:], offset)
	if err == nil && n == 0 {
		err = q.OutOfRange(offset, q.First.Load(), offset)
	}
	return one[0], err
}

// Spill writes out the entries that are in memory.
func (x *Indexes) Spill() error {
	if err := x.awaitDeletions(); err != nil {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	backlog := x.j.TakeBacklog()
	x.accept(backlog)
	for q := range x.behind {
		if err := x.j.CheckOpen(); err != nil {
			return err
		}
		if !q.Topic.Deleted.Load() {
			if err := q.Index.Load().Flush(); err != nil {
				return err
			}
			x.account(q)
		}
		delete(x.behind, q)
	}
	x.noteFiled(backlog)
	return nil
}

// awaitDeletions keeps a crash from bringing a topic back without its indexes, which Verify would
// report. It is called without x.mu, which readers may need.
func (x *Indexes) awaitDeletions() error {
	var deleted bool
	x.j.View(func(s *state.State) { deleted = len(s.Dropped) > 0 })
	if !deleted {
		return nil
	}
	return x.j.Log.Wait(context.Background(), x.j.Log.End())
}

// accept takes a backlog over. A deleted topic's files must go before one of the same
// name is flushed.
func (x *Indexes) accept(b journal.Backlog) {
	for _, q := range b.Queues {
		x.behind[q] = struct{}{}
	}
	for _, t := range b.Dropped {
		if err := x.removeFiles(t); err != nil {
			x.j.Logger.Warn("cannot remove a deleted topic's index", "topic", t.Name, "error", err)
		}
	}
}

func (x *Indexes) noteFiled(b journal.Backlog) {
	x.behind = map[*state.Queue]struct{}{}
	x.filedTo = b.End
	x.j.NoteSpilled(b)
}

// removeFiles deletes a topic's index files, and nothing else that is in its directory.
// Should the topic's deletion be lost in a crash, the index is rebuilt.
func (x *Indexes) removeFiles(t *state.Topic) error {
	if x.j.ReadOnly {
		return nil
	}
	for _, q := range t.Queues {
		x.setFiled(q, 0)
		delete(x.punched, q)
	}
	fsys, topicDir := x.j.FS, x.j.TopicDir(t)
	entries, err := vfs.ListIfExists(fsys, topicDir)
	for _, entry := range entries {
		if _, notID := strconv.Atoi(entry.Name); notID != nil || !entry.IsDir {
			continue
		}
		dir := filepath.Join(topicDir, entry.Name)
		err = errors.Join(err, vfs.RemoveOffsets(fsys, dir, func(int64) bool { return true }), vfs.RemoveIfEmpty(fsys, dir))
	}
	return errors.Join(err, vfs.RemoveIfEmpty(fsys, topicDir))
}

// Become follows Follower.Become.
func (x *Indexes) Become(later *Indexes) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.behind, x.saved, x.punched = map[*state.Queue]struct{}{}, nil, map[*state.Queue]state.Ranges{}
	x.filedBytes.Store(later.Filed())
}

// Close waits out a reader who is rebuilding an index. No other will begin, since the
// store is closed.
func (x *Indexes) Close() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.behind = map[*state.Queue]struct{}{}
}
