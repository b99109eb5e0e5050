package commitlog

import (
	"context"
	"fmt"
	"math"
	"math/bits"
	"sync"
	"time"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/vfs"
)

const (
	blockSize = 4 << 10
	hugePage  = 2 << 20
	minAhead  = 1 << 20
	// Below this many bytes a flush is mostly the cost of updating the file's
	// extents, which writing zeros ahead pays once for many flushes.
	smallFlush = 32 << 10
)

// preparer is the state of the goroutine that makes room ahead of the log's end:
// it creates segments, reserves their blocks and faults their pages in. So an
// append meets neither the kernel nor a full disk.
type preparer struct {
	prepareAt     int64 // the end at which to wake it; guarded by Log.mu
	frugal        bool  // guarded by Log.mu
	prepareWanted chan struct{}
	requests      chan roomRequest
	openMu        sync.Mutex // held to open Log.next; taken before Log.mu

	// Its own.
	ahead       int64 // how much room it keeps, which follows the rate of appends
	lapStart    int64 // the end when it last judged that rate
	lapBegan    time.Time
	openedAfter int64 // the start of the last segment that it opened early
}

type roomRequest struct {
	size  int64
	reply chan error
}

func (l *Log) startPreparer() {
	l.prepareWanted, l.requests = make(chan struct{}, 1), make(chan roomRequest)
	l.ahead = l.boundAhead(minAhead)
	l.background.Go(func() {
		for {
			select {
			case r := <-l.requests:
				r.reply <- l.makeRoom(r.size)
			case <-l.prepareWanted:
				l.lookAhead()
			case <-l.stop:
				return
			}
		}
	})
}

func (l *Log) askPrepare() {
	l.prepareAt = math.MaxInt64
	signal(l.prepareWanted)
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// SetFrugal makes the log take only the disk space that appends ask for, and none
// ahead, or ends that. It is slow, and for when space is needed more elsewhere.
func (l *Log) SetFrugal(frugal bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.frugal = frugal
}

// Reserve waits until there is room for an append of size bytes, which another
// appender may yet take. On a full disk it returns ErrFull.
func (l *Log) Reserve(ctx context.Context, size int) error {
	l.mu.Lock()
	err := l.checkAppend(int64(size))
	l.mu.Unlock()
	if err != nil {
		return err
	}
	timeout := time.NewTimer(l.opts.FlushTimeout)
	defer timeout.Stop()
	r := roomRequest{int64(size), make(chan error, 1)}
	for requests := l.requests; ; {
		select {
		case requests <- r:
			requests = nil
		case err := <-r.reply:
			return err
		case <-l.stop:
			return errs.ErrClosed
		case <-ctx.Done():
			return ctx.Err()
		case <-timeout.C:
			// Not ErrFlushTimeout, which promises that the append was made.
			return fmt.Errorf("%w: the disk has not made room in %v", errs.ErrFull, l.opts.FlushTimeout)
		}
	}
}

// makeRoom readies just what one append needs, so that it succeeds on a disk too
// full for looking ahead.
func (l *Log) makeRoom(size int64) error {
	l.mu.Lock()
	refusal, rolls, active, end := l.refusal, l.mustRoll(size), l.active, l.End()
	staged, retired := len(active.staged), len(l.retired)
	l.mu.Unlock()
	if refusal != nil {
		return refusal
	}
	if staged > maxStaged {
		return l.writeOut()
	}
	if !rolls {
		return l.extend(active, end-active.start+size+BlankSize)
	}
	if retired >= maxRetired {
		// Each segment that is flushed makes room, so wait only for the oldest.
		for l.askFlush(); l.backlogged(); {
			select {
			case <-l.segmentFlushed:
			case <-l.stop:
				return errs.ErrClosed
			}
		}
	}
	if err := l.extend(active, end-active.start+BlankSize); err != nil {
		return err
	}
	return l.extendNext(active, size+BlankSize)
}

func (l *Log) backlogged() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.retired) >= maxRetired && l.refusal == nil
}

// lookAhead makes one step of room, and asks for itself again if more is wanted.
// An append that is waiting so gets its answer between steps.
func (l *Log) lookAhead() {
	l.mu.Lock()
	active, ready, end := l.active, l.active.ready, l.End()
	if ready == l.segmentSize && l.next != nil {
		ready += l.next.ready
	}
	held := l.refusal != nil || l.frugal
	l.mu.Unlock()

	// Keep about a tenth of a second in hand.
	if since := time.Since(l.lapBegan); since > time.Second {
		l.ahead, l.lapBegan, l.lapStart = l.boundAhead(minAhead), time.Now(), end
	} else if end-l.lapStart >= l.ahead {
		if l.lapBegan, l.lapStart = time.Now(), end; since < 100*time.Millisecond && l.opts.Async {
			l.ahead = l.boundAhead(2 * l.ahead)
		}
	}

	// A new segment's directory sync waits behind the flush under way, for longer
	// than fast appends have room. So it starts early, and on the side.
	if l.opts.Async && !held && l.ahead == l.boundAhead(math.MaxInt64) && end > max(active.start, l.openedAfter) {
		l.openedAfter = active.start + l.segmentSize
		l.background.Go(func() { _, _ = l.openNext(active) }) // extendNext will meet any error again
	}

	step := min(max(l.ahead/4, blockSize), hugePage)
	if !held && active.start+ready < end+l.ahead {
		var err error
		if ready < l.segmentSize {
			err = l.extend(active, roundUp(ready+1, step))
		} else {
			err = l.extendNext(active, roundUp(ready-l.segmentSize+1, step))
		}
		if err == nil {
			signal(l.prepareWanted)
			return
		}
		// The append that needs the room will meet the error, and report it.
		l.ahead = l.boundAhead(minAhead)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.prepareAt = end + step
}

// boundAhead returns a power of two, so that steps line up with huge pages.
func (l *Log) boundAhead(ahead int64) int64 {
	return 1 << (bits.Len64(uint64(min(ahead, l.opts.MaxReserve, l.segmentSize/2))) - 1)
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

// extendNext extends the segment that follows prev, unless appends have reached it.
func (l *Log) extendNext(prev *segment, upTo int64) error {
	next, err := l.openNext(prev)
	if next == nil {
		return err
	}
	return l.extend(next, upTo)
}

// openNext returns the segment that follows prev, or nil if appends have reached it.
func (l *Log) openNext(prev *segment) (next *segment, err error) {
	l.openMu.Lock()
	defer l.openMu.Unlock()
	l.mu.Lock()
	rolled, next := l.active != prev, l.next
	l.mu.Unlock()
	if rolled {
		return nil, nil
	}
	if next == nil {
		next, err = l.openSegment(prev.start + l.segmentSize)
		l.mu.Lock()
		l.next = next
		l.mu.Unlock()
	}
	return next, err
}

// extend readies a segment up to a position. Nobody writes past s.ready, so it
// has those bytes to itself.
func (l *Log) extend(s *segment, upTo int64) error {
	l.mu.Lock()
	from, smallFlushes := s.ready, l.lastFlushSize < smallFlush
	l.mu.Unlock()
	upTo = min(roundUp(upTo, blockSize), l.segmentSize)
	s.life.Lock()
	defer s.life.Unlock()
	if upTo <= from || s.closed {
		return nil
	}
	huge := s.mapping != nil && l.ahead >= 4*hugePage && from%hugePage == 0
	hugeEnd := min(roundUp(upTo, hugePage), l.segmentSize)
	var err error
	switch {
	case huge && s.file.Reserve(from, hugeEnd-from) == nil:
		upTo = hugeEnd
	case !l.opts.Async && smallFlushes:
		err = vfs.WriteZeros(s.file, from, upTo-from)
	default:
		huge, err = false, s.file.Reserve(from, upTo-from)
	}
	if err != nil {
		return err
	}
	if s.mapping != nil {
		s.mapping.Prefault(from, upTo-from, huge)
	}
	l.mu.Lock()
	s.ready = upTo
	l.mu.Unlock()
	return nil
}
