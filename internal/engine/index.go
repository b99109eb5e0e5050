package engine

import (
	"errors"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"

	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// defaultIndexFileSize keeps an index's files in proportion to the segments.
// RocketMQ's size is the most.
func defaultIndexFileSize(segmentSize int64) int64 {
	const entry = consumequeue.EntrySize
	return min(max(segmentSize/8/entry, 200), 300_000) * entry
}

func (e *Engine) topicDir(t *state.Topic) string {
	name := t.Dir
	if runtime.GOOS == "windows" {
		name = strings.ReplaceAll(name, "|", "!")
	}
	return filepath.Join(e.dir, layout.ConsumeQueue, name)
}

func (e *Engine) indexDir(q *state.Queue) string {
	return filepath.Join(e.topicDir(q.Topic), strconv.Itoa(q.ID))
}

func (e *Engine) newIndex(q *state.Queue, first int64) *consumequeue.Queue {
	// It fails only for a size or an offset that decoding has already refused.
	index, _ := consumequeue.New(e.indexDir(q), first, &consumequeue.Options{FileSize: e.indexFileSize})
	return index
}

// staged is one queue's newest entries, on their way to its index. Handing them over
// together saves a put a tenth of its time, which the index's lock would take.
type staged struct {
	q       *state.Queue
	n       int
	entries [256]consumequeue.Entry
}

func (e *Engine) stage(q *state.Queue, entry consumequeue.Entry) {
	s := &e.staged
	if s.q != q || s.n == len(s.entries) {
		e.unstage()
		s.q = q
	}
	s.entries[s.n] = entry
	s.n++
}

// unstage brings the indexes up to the state.
func (e *Engine) unstage() {
	if s := &e.staged; s.n > 0 {
		s.q.Index.Load().AppendAll(s.entries[:s.n])
		s.n = 0
	}
}

// readIndex reads a queue's entries, and rebuilds them if they are damaged.
func (e *Engine) readIndex(q *state.Queue, dst []consumequeue.Entry, from int64) (int, error) {
	index := q.Index.Load()
	if _, next := index.Bounds(); from >= next {
		e.mu.Lock()
		e.unstage()
		e.mu.Unlock()
		index = q.Index.Load()
	}
	n, err := index.Read(dst, from)
	if !errors.Is(err, errs.ErrCorrupt) || from < q.First.Load() || q.Topic.Deleted.Load() {
		return n, err
	}
	if err := e.heal(func() bool { return q.Index.Load() == index }); err != nil {
		return 0, err
	}
	return q.Index.Load().Read(dst, from)
}

func (e *Engine) entryAt(q *state.Queue, offset int64) (consumequeue.Entry, error) {
	var one [1]consumequeue.Entry
	n, err := e.readIndex(q, one[:], offset)
	if err == nil && n == 0 {
		err = outOfRange(q, offset, q.First.Load(), offset)
	}
	return one[0], err
}

// search returns the first offset from lo to hi at which reached holds, or hi.
func search(lo, hi int64, reached func(offset int64) (bool, error)) (int64, error) {
	for lo < hi {
		mid := lo + (hi-lo)/2
		ok, err := reached(mid)
		switch {
		case err != nil:
			return 0, err
		case ok:
			hi = mid
		default:
			lo = mid + 1
		}
	}
	return lo, nil
}

// spill writes out the index entries that are in memory.
func (e *Engine) spill() error {
	e.indexMu.Lock()
	defer e.indexMu.Unlock()
	e.mu.Lock()
	e.unstage()
	queues, dropped, entries, end := e.state.Queues(), e.takeDropped(), e.entries, e.log.End()
	e.mu.Unlock()
	e.removeIndexes(dropped)
	for _, q := range queues {
		if err := q.Index.Load().Flush(); err != nil {
			return err
		}
	}
	e.noteSpilled(end, entries, len(queues))
	return nil
}

func (e *Engine) noteSpilled(end, entries int64, queues int) {
	e.indexedTo = end
	e.mu.Lock()
	defer e.mu.Unlock()
	e.spilledEntries, e.spilledQueues = entries, int64(queues)
}

func (e *Engine) takeDropped() []*state.Topic {
	dropped := e.state.Dropped
	e.state.Dropped = nil
	return dropped
}

// removeIndexes deletes the files of deleted topics, and nothing else that is in
// their directories. It must come before a topic of the same name is flushed.
// Should the deletion itself be lost in a crash, the index is rebuilt.
func (e *Engine) removeIndexes(dropped []*state.Topic) {
	for _, t := range dropped {
		entries, err := vfs.ListIfExists(e.fs, e.topicDir(t))
		for _, entry := range entries {
			if _, notID := strconv.Atoi(entry.Name); notID == nil && entry.IsDir {
				dir := filepath.Join(e.topicDir(t), entry.Name)
				err = errors.Join(err, vfs.RemoveOffsets(e.fs, dir, func(int64) bool { return true }), vfs.RemoveIfEmpty(e.fs, dir))
			}
		}
		if err = errors.Join(err, vfs.RemoveIfEmpty(e.fs, e.topicDir(t))); err != nil {
			e.cfg.Logger.Warn("cannot remove a deleted topic's index", "topic", t.Name, "error", err)
		}
	}
}
