package commitlog

import (
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace/millrace/internal/errs"
)

const (
	maxRetired = 64      // full segments that may wait for a flush
	maxStaged  = 4 << 20 // bytes that may wait for a group's write
	// An Async log starts a flush early once this much is waiting, so that the
	// disk works while appends go on.
	eagerFlush = 64 << 20
)

// flusher is the state of the goroutine that makes appends durable. It notes the
// log's end, syncs once and wakes all who waited; those who arrive meanwhile
// form the next group. Waiters never touch the disk themselves, so they can
// always leave on time.
type flusher struct {
	flushWanted     chan struct{}
	segmentFlushed  chan struct{}
	flushTimer      *time.Timer
	segmentsFlushed atomic.Int64

	// Guarded by Log.mu.
	flushAt       int64         // the end at which to call scheduleFlush
	scheduled     bool          // flushTimer is running
	flushingTo    int64         // what the flush under way will make durable
	thisFlush     *group        // who wait for that one
	nextFlush     *group        // and for the one after it
	appends       int           // since the last flush began
	expected      int           // how many the next flush may hope for
	rescue        chan struct{} // closed when the write for those who gave up ends
	lastFlushSize int64
	flushes       int64
	flushTime     time.Duration

	writeMu sync.Mutex // orders the writing of staged bytes; taken before Log.mu
	spare   []byte     // the buffer last written, guarded by writeMu
}

func (l *Log) startFlusher() {
	l.flushWanted, l.segmentFlushed = make(chan struct{}, 1), make(chan struct{}, 1)
	l.nextFlush = newGroup()
	l.flushTimer = time.AfterFunc(math.MaxInt64, l.askFlush)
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

// scheduleFlush is called for an Async log's first append after a flush began,
// and again when eagerFlush bytes have followed.
func (l *Log) scheduleFlush(end int64) {
	if l.scheduled {
		l.flushAt = math.MaxInt64
		l.askFlush()
		return
	}
	l.scheduled, l.flushAt = true, end+eagerFlush
	l.flushTimer.Reset(l.opts.FlushInterval)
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

func (l *Log) flush() {
	l.mu.Lock()
	from, to, appends, failed := l.durable.Load(), l.End(), l.appends, l.failure != nil
	retired, active := slices.Clone(l.retired), l.active
	waiters := l.nextFlush
	l.flushingTo, l.thisFlush, l.nextFlush, l.appends = to, waiters, newGroup(), 0
	if l.opts.Async {
		l.flushTimer.Stop()
		l.scheduled, l.flushAt = false, 0
	}
	l.mu.Unlock()
	defer l.endGroup(waiters)
	defer signal(l.segmentFlushed)

	// After a failed sync the kernel may have dropped the pages and marked them
	// clean, so a later sync would vouch for bytes that are not on the disk.
	if failed || from == to {
		return
	}
	began := time.Now()
	err := l.writeOut()
	if err == nil {
		if err = l.syncSegments(retired, active, from, to); err != nil {
			err = l.fail(err)
		}
	}
	if err != nil {
		to = from
		l.askFlush() // to wake the next group
	}
	if l.opts.OnFlush != nil {
		l.opts.OnFlush(to, err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.durable.Store(to)
	l.expected, l.lastFlushSize = appends+l.appends, to-from
	l.flushes++
	l.flushTime += time.Since(began)
}

func (l *Log) syncSegments(retired []*segment, active *segment, from, to int64) error {
	for _, s := range retired {
		// Pages that are still mapped cost far more to write back.
		if err := errors.Join(s.unmap(), s.file.Sync(), s.close()); err != nil {
			return err
		}
		l.mu.Lock()
		l.retired = slices.Delete(l.retired, 0, 1)
		l.mu.Unlock()
		l.segmentsFlushed.Add(1)
		signal(l.segmentFlushed)
	}
	if active.mapping == nil {
		return active.file.Sync()
	}
	// Leave out the pages of zeros that are faulted in ahead.
	from = max(from, active.start)
	return active.file.SyncRange(from-active.start, to-from)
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
	if !l.closed {
		l.refusal = l.failure
	}
	return l.failure
}
