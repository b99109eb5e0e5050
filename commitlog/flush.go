package commitlog

import (
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/millrace/millrace/internal/errs"
)

const (
	maxRetired = 64      // full segments that may wait for a flush
	maxStaged  = 4 << 20 // bytes that may wait for a group's write
	// An Async log starts a flush early once this much is waiting, so that the disk works
	// while appends go on. It prefers full segments, which are no longer mapped.
	eagerRetired = 32 << 20
	eagerFlush   = 96 << 20
)

// flusher is the state of the goroutine that makes appends durable. It notes the
// log's end, syncs once and wakes all who waited; those who arrive meanwhile
// form the next group. Waiters never touch the disk themselves, so they can
// always leave on time.
type flusher struct {
	flushWanted    chan struct{}
	segmentFlushed chan struct{}
	flushTimer     *time.Timer

	// Guarded by Log.mu.
	flushAt       int64         // the end at which to call scheduleFlush
	scheduled     bool          // flushTimer is running
	flushGoal     int64         // what an Async log has been asked to make durable
	flushingTo    int64         // what the flush under way will make durable
	thisFlush     *group        // who wait for that one
	nextFlush     *group        // and for the one after it
	appends       int           // since the last flush began
	expected      int           // how many the next flush may hope for
	rescue        chan struct{} // closed when the write for those who gave up ends
	lastFlushSize int64
	smallFlushes  int // in a row, of less than half a huge page
	flushes       int64
	flushTime     time.Duration

	writeMu sync.Mutex // orders the writing of staged bytes; taken before Log.mu
	spare   []byte     // the buffer last written, guarded by writeMu
}

func (l *Log) startFlusher() {
	l.flushWanted, l.segmentFlushed = make(chan struct{}, 1), make(chan struct{}, 1)
	l.nextFlush = newGroup()
	l.flushTimer = time.AfterFunc(math.MaxInt64, l.flushOnTime)
	l.flushTimer.Stop()
	if !l.opts.Async {
		l.flushAt = math.MaxInt64
	}
	l.background.Go(func() {
		for {
			select {
			case <-l.flushWanted:
				l.gather()
				l.flush()
			case <-l.stop:
				l.endGroup(l.nextFlush)
				return
			}
		}
	})
}

func (l *Log) askFlush() { signal(l.flushWanted) }

// askFlushTo is called with l.mu held.
func (l *Log) askFlushTo(goal int64) {
	l.flushGoal = max(l.flushGoal, goal)
	l.askFlush()
}

// scheduleFlush is called for an Async log's first append that no flush is due for,
// and again when eagerFlush bytes may be waiting.
func (l *Log) scheduleFlush(end int64) {
	if !l.scheduled {
		l.scheduled = true
		l.flushTimer.Reset(l.opts.FlushInterval)
	}
	if end >= l.covered()+eagerFlush {
		l.askFlushTo(end)
	}
	l.flushAt = l.covered() + eagerFlush
}

// covered returns the log offset below which all is durable, or about to be made so.
func (l *Log) covered() int64 { return max(l.flushGoal, l.flushingTo, l.durable.Load()) }

// unschedule has the next append start the timer again.
func (l *Log) unschedule() {
	l.scheduled, l.flushAt = false, 0
	l.divert()
}

func (l *Log) flushOnTime() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unschedule()
	l.askFlushTo(l.End())
}

// flushRetired is called after each roll, with l.mu held.
func (l *Log) flushRetired() {
	enough := len(l.retired) >= maxRetired/4 || int64(len(l.retired))*l.segmentSize >= eagerRetired
	if l.opts.Async && enough {
		l.askFlushTo(l.active.start)
	}
}

// gather yields to the appenders that the last flush woke, for as long as they
// keep coming. Flushing at once would split them into two groups that take
// turns, and halve the rate.
func (l *Log) gather() {
	for seen, idle := -1, 0; !l.opts.Async && idle < 4; {
		l.mu.Lock()
		appends, expected := l.appends, l.expected
		l.mu.Unlock()
		if appends >= expected {
			return
		}
		if idle++; appends != seen {
			seen, idle = appends, 0
		}
		runtime.Gosched()
	}
}

// round is what one flush has to do.
type round struct {
	from, to int64
	retired  []*segment
	active   *segment // nil if the round ends before it
	appends  int
	waiters  *group
	failed   bool
}

func (l *Log) flush() {
	r := l.beginRound()
	defer l.endGroup(r.waiters)
	defer signal(l.segmentFlushed)
	// After a failed sync the kernel may have dropped the pages and marked them
	// clean, so a later sync would vouch for bytes that are not on the disk.
	if r.failed || r.from == r.to {
		return
	}
	began := time.Now()
	l.noteFlush(r.from, began)
	err := l.makeDurable(r)
	if err != nil {
		r.to = r.from
		l.askFlush() // to wake the next group
	}
	if l.opts.OnFlush != nil {
		l.opts.OnFlush(r.to, err)
	}
	l.endRound(r, time.Since(began))
}

// beginRound takes all that has been appended. But an Async log may have gigabytes
// waiting, and goes a segment at a time, so that nobody waits for more than they need.
func (l *Log) beginRound() round {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := round{
		from: l.durable.Load(), to: l.End(), retired: slices.Clone(l.retired), active: l.active,
		appends: l.appends, waiters: l.nextFlush, failed: l.failure != nil,
	}
	switch {
	case !l.opts.Async:
	case l.flushGoal <= r.from:
		r.to = r.from
	case len(r.retired) > 0:
		r.retired, r.active = r.retired[:1], nil
		r.to = min(r.retired[0].start+l.segmentSize, r.to)
	default:
		l.flushTimer.Stop()
		l.unschedule()
		r.to = l.End()
	}
	l.flushingTo, l.appends = r.to, 0
	l.thisFlush, l.nextFlush = r.waiters, newGroup()
	return r
}

func (l *Log) endRound(r round, took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.durable.Store(r.to)
	l.expected = r.appends + l.appends
	l.lastFlushSize = r.to - r.from
	l.flushes++
	l.flushTime += took
	if r.active != nil {
		l.countSmallFlush()
	}
	if l.flushGoal > r.to {
		l.askFlush()
	}
}

func (l *Log) countSmallFlush() {
	if l.lastFlushSize >= hugePage/2 {
		l.smallFlushes = 0
		return
	}
	l.smallFlushes++
	if l.flushesAreSmall() && l.hasHugePagesAhead() {
		l.askPrepare()
	}
}

func (l *Log) makeDurable(r round) error {
	if err := l.writeOut(); err != nil {
		return err
	}
	for _, s := range r.retired {
		if err := l.syncRetired(s); err != nil {
			return l.fail(err)
		}
	}
	if r.active == nil {
		return nil
	}
	if err := l.syncActive(r.active, r.from, r.to); err != nil {
		return l.fail(err)
	}
	return nil
}

func (l *Log) syncRetired(s *segment) error {
	// Pages that are still mapped cost far more to write back.
	if err := errors.Join(s.unmap(), s.file.Sync(), l.syncRename(s), s.close()); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.retired = slices.Delete(l.retired, 0, 1)
	signal(l.segmentFlushed)
	return nil
}

func (l *Log) syncActive(s *segment, from, to int64) error {
	if s.mapping == nil {
		return errors.Join(s.file.Sync(), l.syncRename(s))
	}
	// Leave out the pages of zeros that are faulted in ahead.
	from = max(from, s.start)
	return errors.Join(s.file.SyncRange(from-s.start, to-from), l.syncRename(s))
}

// syncRename makes it durable that a spare has replaced the empty file of its name.
func (l *Log) syncRename(s *segment) error {
	if !s.renamed {
		return nil
	}
	s.renamed = false
	return l.fs.SyncDir(l.segmentDir())
}

// writeOut hands the staged bytes to the operating system, one write for each
// segment.
func (l *Log) writeOut() error {
	if l.opts.Async || l.written.Load() >= l.End() {
		return nil
	}
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	for end := l.End(); l.written.Load() < end; {
		l.mu.Lock()
		s := l.active
		if i := slices.IndexFunc(l.retired, func(s *segment) bool { return len(s.staged) > 0 }); i >= 0 {
			s = l.retired[i]
		}
		staged, pos, failure := s.staged, s.stagedAt, l.failure
		s.staged, l.spare = l.spare[:0], nil
		l.mu.Unlock()
		if failure != nil {
			return failure
		}
		if _, err := s.file.WriteAt(staged, pos); err != nil {
			defer l.askFlush()
			return l.fail(err)
		}
		l.written.Store(s.start + pos + int64(len(staged)))
		if cap(staged) <= maxStaged {
			l.spare = staged
		}
	}
	return nil
}

// fail refuses all further appends, and returns the error that says why.
func (l *Log) fail(cause error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failLocked(cause)
}

func (l *Log) failLocked(cause error) error {
	if l.failure == nil {
		l.failure = fmt.Errorf("%w: %w", errs.ErrFailed, cause)
	}
	l.divert()
	if !l.closed {
		l.refusal = l.failure
	}
	return l.failure
}
