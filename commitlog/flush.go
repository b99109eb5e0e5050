package commitlog

import (
	"errors"
	"math"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/vfs"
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
	*Log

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

func (fl *flusher) start() {
	fl.flushWanted, fl.segmentFlushed = make(chan struct{}, 1), make(chan struct{}, 1)
	fl.nextFlush = newGroup()
	fl.flushTimer = time.AfterFunc(math.MaxInt64, fl.flushOnTime)
	fl.flushTimer.Stop()
	if !fl.opts.Async {
		fl.flushAt = math.MaxInt64
	}
	fl.background.Go(func() {
		for {
			select {
			case <-fl.flushWanted:
				fl.gather()
				fl.flush()
			case <-fl.stop:
				fl.endGroup(fl.nextFlush)
				return
			}
		}
	})
}

func (fl *flusher) ask() { signal(fl.flushWanted) }

// askTo is called with Log.mu held.
func (fl *flusher) askTo(goal int64) {
	fl.flushGoal = max(fl.flushGoal, goal)
	fl.ask()
}

// scheduleFlush is called for an Async log's first append that no flush is due for,
// and again when eagerFlush bytes may be waiting.
func (fl *flusher) scheduleFlush(end int64) {
	if !fl.scheduled {
		fl.scheduled = true
		fl.flushTimer.Reset(fl.opts.FlushInterval)
		fl.watchman.noteUnflushed()
	}
	if end >= fl.covered()+eagerFlush {
		fl.askTo(end)
	}
	fl.flushAt = fl.covered() + eagerFlush
}

// covered returns the log offset below which all is durable, or about to be made so.
func (fl *flusher) covered() int64 { return max(fl.flushGoal, fl.flushingTo, fl.durable.Load()) }

// unschedule has the next append start the timer again.
func (fl *flusher) unschedule() {
	fl.scheduled, fl.flushAt = false, 0
	fl.appender.divert()
}

func (fl *flusher) flushOnTime() {
	fl.mu.Lock()
	defer fl.mu.Unlock()
	fl.unschedule()
	fl.askTo(fl.End())
}

// flushRetired is called after each roll, with Log.mu held.
func (fl *flusher) flushRetired() {
	enough := len(fl.retired) >= maxRetired/4 || int64(len(fl.retired))*fl.segmentSize >= eagerRetired
	if fl.opts.Async && enough {
		fl.askTo(fl.active.start)
	}
}

// gather yields to the appenders that the last flush woke, for as long as they
// keep coming. Flushing at once would split them into two groups that take
// turns, and halve the rate.
func (fl *flusher) gather() {
	for seen, idle := -1, 0; !fl.opts.Async && idle < 4; {
		fl.mu.Lock()
		appends, expected := fl.appends, fl.expected
		fl.mu.Unlock()
		if appends >= expected {
			return
		}
		idle++
		if appends != seen {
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

func (fl *flusher) flush() {
	r := fl.beginRound()
	defer fl.endGroup(r.waiters)
	defer signal(fl.segmentFlushed)
	// After a failed sync the kernel may have dropped the pages and marked them
	// clean, so a later sync would vouch for bytes that are not on the disk.
	if r.failed || r.from == r.to {
		return
	}
	began := time.Now()
	fl.warmth.noteFlush(r.from, began)
	err := fl.makeDurable(r)
	if err != nil {
		r.to = r.from
		fl.ask() // to wake the next group
	}
	if fl.opts.OnFlush != nil {
		fl.opts.OnFlush(r.to, err)
	}
	fl.endRound(r, time.Since(began))
}

// beginRound takes all that has been appended. But an Async log may have gigabytes
// waiting, and goes a segment at a time, so that nobody waits for more than they need.
func (fl *flusher) beginRound() round {
	fl.mu.Lock()
	defer fl.mu.Unlock()
	r := round{
		from: fl.durable.Load(), to: fl.End(), retired: slices.Clone(fl.retired), active: fl.active,
		appends: fl.appends, waiters: fl.nextFlush, failed: fl.failure != nil,
	}
	switch {
	case !fl.opts.Async:
	case fl.flushGoal <= r.from:
		r.to = r.from
	case len(r.retired) > 0:
		r.retired, r.active = r.retired[:1], nil
		r.to = min(r.retired[0].start+fl.segmentSize, r.to)
	default:
		fl.flushTimer.Stop()
		fl.unschedule()
		r.to = fl.End()
	}
	fl.flushingTo, fl.appends = r.to, 0
	fl.thisFlush, fl.nextFlush = r.waiters, newGroup()
	return r
}

func (fl *flusher) endRound(r round, took time.Duration) {
	fl.mu.Lock()
	defer fl.mu.Unlock()
	fl.durable.Store(r.to)
	fl.expected = r.appends + fl.appends
	fl.lastFlushSize = r.to - r.from
	fl.flushes++
	fl.flushTime += took
	if r.active != nil {
		fl.countSmallFlush()
	}
	if fl.flushGoal > r.to {
		fl.ask()
	}
}

func (fl *flusher) countSmallFlush() {
	if fl.lastFlushSize >= hugePage/2 {
		fl.smallFlushes = 0
		return
	}
	fl.smallFlushes++
	if fl.preparer.flushesAreSmall() && fl.preparer.hasHugePagesAhead() {
		fl.preparer.ask()
	}
}

func (fl *flusher) makeDurable(r round) error {
	if err := fl.writeOut(); err != nil {
		return err
	}
	for _, s := range r.retired {
		if err := fl.syncRetired(s); err != nil {
			return fl.fail(err)
		}
	}
	if r.active != nil {
		if err := fl.syncActive(r.active, r.from, r.to); err != nil {
			return fl.fail(err)
		}
	}
	return fl.watchman.checkIfDue()
}

func (fl *flusher) syncRetired(s *segment) error {
	if s.file.Displaced() {
		return displaced(fl.segmentPath(s.start))
	}
	// Pages that are still mapped cost far more to write back.
	if err := errors.Join(s.unmap(), s.file.Sync(), fl.syncRename(s), s.close()); err != nil {
		return err
	}
	fl.mu.Lock()
	defer fl.mu.Unlock()
	fl.retired = slices.Delete(fl.retired, 0, 1)
	signal(fl.segmentFlushed)
	return nil
}

func (fl *flusher) syncActive(s *segment, from, to int64) error {
	if s.mapping == nil {
		return errors.Join(s.file.Sync(), fl.syncRename(s))
	}
	// Leave out the pages of zeros that are faulted in ahead.
	from = max(from, s.start)
	return errors.Join(s.file.SyncRange(from-s.start, to-from), fl.syncRename(s))
}

// syncRename makes it durable that a spare has replaced the empty file of its name.
func (fl *flusher) syncRename(s *segment) error {
	if !s.renamed {
		return nil
	}
	s.renamed = false
	for { // those who wait time out meanwhile
		err := fl.fs.SyncDir(fl.segmentDir())
		if !errors.Is(err, vfs.ErrNotTried) || s.file.Displaced() {
			return err
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-fl.stop:
			return err
		}
	}
}

// writeOut hands the staged bytes to the operating system, one write for each
// segment.
func (fl *flusher) writeOut() error {
	if fl.opts.Async || fl.written.Load() >= fl.End() {
		return nil
	}
	fl.writeMu.Lock()
	defer fl.writeMu.Unlock()
	for end := fl.End(); fl.written.Load() < end; {
		fl.mu.Lock()
		s := fl.active
		if i := slices.IndexFunc(fl.retired, func(s *segment) bool { return len(s.staged) > 0 }); i >= 0 {
			s = fl.retired[i]
		}
		staged, pos, failure := s.staged, s.stagedAt, fl.failure
		s.staged, fl.spare = fl.spare[:0], nil
		fl.mu.Unlock()
		if failure != nil {
			return failure
		}
		if _, err := s.file.WriteAt(staged, pos); err != nil {
			defer fl.ask()
			return fl.fail(err)
		}
		fl.written.Store(s.start + pos + int64(len(staged)))
		if cap(staged) <= maxStaged {
			fl.spare = staged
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
		l.failure = errs.Failed(cause)
	}
	l.appender.divert()
	if !l.closed {
		l.refusal = l.failure
	}
	return l.failure
}
