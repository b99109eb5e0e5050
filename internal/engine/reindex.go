package engine

import (
	"errors"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// indexJob is an index that is to be filled from the log, from next up to goal.
type indexJob struct {
	q          *state.Queue
	index      *consumequeue.Queue
	next, goal int64
	lastEnd    int64   // of the last record that it took
	suspects   []int64 // damaged records since, whose headers claim the next offsets
}

// byQueue finds what belongs to a record's queue, without the append lock.
type byQueue[T any] map[string][]*T

func (m byQueue[T]) set(q *state.Queue, v *T) {
	list := m[q.Topic.Name]
	list = append(list, make([]*T, max(q.ID+1-len(list), 0))...)
	list[q.ID], m[q.Topic.Name] = v, list
}

func (m byQueue[T]) of(raw codec.Raw) *T {
	if list, id := m[string(raw.Topic())], raw.QueueID(); id >= 0 && id < len(list) && raw.Queued() {
		return list[id]
	}
	return nil
}

// couldHaveLost reports whether so many records fit in so many bytes. A broker's
// record has nothing to protect its offset, so a gap may be that field's damage.
func couldHaveLost(records, bytes int64) bool { return records <= bytes/codec.MinSize }

// reindex runs the jobs in one pass over a stretch of the log. An offset with no
// intact record gets an entry all the same, so the others keep theirs.
func (e *Engine) reindex(jobs []*indexJob, from, to int64) error {
	if len(jobs) == 0 {
		return nil
	}
	find := byQueue[indexJob]{}
	for _, job := range jobs {
		find.set(job.q, job)
	}
	var buffered, lastDamage, at int64
	inMemory := e.cfg.Log.ReadOnly
	add := func(job *indexJob, entry consumequeue.Entry) {
		job.index.Append(entry)
		job.next, job.lastEnd = job.next+1, entry.LogOffset+int64(entry.Size)
		if buffered++; buffered%(4*spillEntries) == 0 && !inMemory {
			inMemory = !e.flushJobs(jobs)
		}
	}
	skipTo := func(job *indexJob, offset int64) {
		for i := 0; job.next < offset; i++ {
			at := lastDamage
			if i < len(job.suspects) {
				at = job.suspects[i]
			}
			add(job, consumequeue.Entry{LogOffset: max(at, job.lastEnd)})
		}
		job.suspects = nil
	}

	for raw, err := range e.log.Scan(from, to) {
		if damage, ok := errors.AsType[*commitlog.CorruptError](err); ok {
			lastDamage, at = damage.LogOffset, damage.LogOffset+damage.Length
			raw = e.salvage(damage)
			if job := find.of(raw); job != nil && raw.QueueOffset() == job.next+int64(len(job.suspects)) && len(job.suspects) < maxListed {
				job.suspects = append(job.suspects, damage.LogOffset)
			}
			continue
		} else if err != nil {
			return err
		}
		start := raw.LogOffset()
		if skipped := start/e.segmentSize - at/e.segmentSize; skipped > 1 || skipped == 1 && at%e.segmentSize == 0 {
			lastDamage = (start/e.segmentSize - 1) * e.segmentSize // a missing segment
		}
		at = start + int64(len(raw.Bytes()))
		job, offset := find.of(raw), raw.QueueOffset()
		if job != nil && start >= job.q.Born && job.next <= offset && offset < job.goal && couldHaveLost(offset-job.next, start-job.lastEnd) {
			skipTo(job, offset)
			add(job, consumequeue.EntryFor(raw))
		}
		if buffered%1024 == 0 && e.ctx.Err() != nil {
			return errs.ErrClosed
		}
	}
	for _, job := range jobs {
		skipTo(job, job.goal)
	}
	if !inMemory {
		e.flushJobs(jobs)
	}
	return nil
}

// flushJobs reports whether it could write. If not, the entries serve from
// memory, so that a store on a full disk can still be read and drained.
func (e *Engine) flushJobs(jobs []*indexJob) bool {
	for _, job := range jobs {
		if err := job.index.Flush(); err != nil {
			e.cfg.Logger.Warn("cannot write an index; it stays in memory for now", "error", err)
			return false
		}
	}
	return true
}

// salvage returns the damaged record's bytes, unchecked, if its lengths still
// add up. Its header is then a hint of which message was lost.
func (e *Engine) salvage(damage *commitlog.CorruptError) codec.Raw {
	header := make([]byte, min(codec.HeaderSize, damage.Length))
	if _, err := e.log.ReadAt(header, damage.LogOffset); err != nil {
		return codec.Raw{}
	}
	if size, err := codec.PeekSize(header); err != nil || int64(size) != damage.Length {
		return codec.Raw{}
	}
	b := make([]byte, damage.Length)
	if _, err := e.log.ReadAt(b, damage.LogOffset); err != nil {
		return codec.Raw{}
	}
	raw, _ := codec.Parse(b) // the zero Raw is no hint
	return raw
}

// heal rebuilds every damaged index, if it is still needed once other healers
// have finished. Damage seldom comes alone, and each pass reads the whole log.
func (e *Engine) heal(needed func() bool) error {
	e.indexMu.Lock()
	defer e.indexMu.Unlock()
	if err := e.checkOpen(); err != nil || !needed() {
		return err
	}
	e.mu.Lock()
	e.unstage()
	var jobs []*indexJob
	for _, q := range e.state.Queues() {
		jobs = append(jobs, &indexJob{q: q, next: q.First.Load(), goal: q.Next})
	}
	dropped, end := e.takeDropped(), e.log.End()
	e.mu.Unlock()
	e.removeIndexes(dropped)

	jobs = slices.DeleteFunc(jobs, func(job *indexJob) bool {
		for _, err := range job.q.Index.Load().Range(job.next) {
			if errors.Is(err, errs.ErrCorrupt) {
				e.cfg.Logger.Warn("rebuilding a damaged index from the log", "error", err)
				job.index = e.newIndex(job.q, job.next)
				return false
			}
		}
		return true
	})
	return e.replaceIndexes(jobs, end)
}

// replaceIndexes runs jobs over the log up to end, and puts their indexes to use.
func (e *Engine) replaceIndexes(jobs []*indexJob, end int64) error {
	if err := e.reindex(jobs, 0, end); err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.unstage()
	for _, job := range jobs {
		// What was appended meanwhile is in memory, since indexMu is held.
		for entry, err := range job.q.Index.Load().Range(job.goal) {
			if err != nil {
				return err
			}
			job.index.Append(entry)
		}
		job.q.Index.Store(job.index)
	}
	e.indexesReplaced, e.indexedTo = true, 0 // a full disk may have left them in memory
	e.checkpointer.ask()
	return nil
}
