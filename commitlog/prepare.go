package commitlog

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/vfs"
)

const (
	blockSize = 4 << 10
	hugePage  = 2 << 20
	// Below this many bytes a flush is mostly the cost of updating the file's
	// extents, which writing zeros ahead pays once for many flushes.
	smallFlush = 32 << 10
)

// preparer is the state of the goroutine that makes room ahead of the log's end:
// it creates segments, reserves their blocks and faults their pages in. So an
// append meets neither the kernel nor a full disk.
type preparer struct {
	prepareWanted chan struct{}
	requests      chan request
	pace          pace // its own

	// Guarded by Log.mu.
	prepareAt int64 // the end at which to wake it
	frugal    bool
	hugePages bool // what it last chose
}

// request is work for the preparer that somebody waits for.
type request struct {
	work  func() error
	reply chan error
}

func (l *Log) startPreparer() {
	l.prepareWanted = make(chan struct{}, 1)
	l.requests = make(chan request)
	most := min(l.opts.MaxReserve, l.segmentSize/2)
	if !l.opts.Async {
		most = min(most, minAhead)
	}
	l.pace = newPace(most)
	l.restTimer = time.NewTimer(restAfter)
	l.restTimer.Stop()
	l.background.Go(func() {
		for {
			select {
			case r := <-l.requests:
				r.reply <- r.work()
			case <-l.prepareWanted:
				l.lookAhead()
			case <-l.restTimer.C:
				l.rest()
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
	return l.ask(ctx, func() error { return l.makeRoom(int64(size)) })
}

// ask has the preparer do some work, and waits for it.
func (l *Log) ask(ctx context.Context, work func() error) error {
	timeout := time.NewTimer(l.opts.FlushTimeout)
	defer timeout.Stop()
	r := request{work, make(chan error, 1)}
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
	refusal, rolls := l.refusal, l.mustRoll(size)
	active, used := l.active, l.End()-l.active.start
	staged, stale := len(active.staged), active.stale
	l.mu.Unlock()
	switch {
	case refusal != nil:
		return refusal
	case staged > maxStaged:
		return l.writeOut()
	case !rolls:
		return l.extend(active, used+size+BlankSize)
	}
	if err := l.awaitBacklog(); err != nil {
		return err
	}
	upTo := used + BlankSize
	if stale {
		upTo = l.segmentSize // no old record may stay behind the blank
	}
	if err := l.extend(active, upTo); err != nil {
		return err
	}
	return l.extendNext(active, size+BlankSize)
}

// awaitBacklog waits while too many full segments are not yet durable.
func (l *Log) awaitBacklog() error {
	for l.backlogged() {
		l.askFlush()
		select {
		case <-l.segmentFlushed:
		case <-l.stop:
			return errs.ErrClosed
		}
	}
	return nil
}

func (l *Log) backlogged() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.retired) >= maxRetired && l.refusal == nil
}

// lookAhead makes one step of room, and asks for itself again if more is wanted.
// An append that is waiting so gets its answer between steps.
func (l *Log) lookAhead() {
	end := l.End()
	l.pace.note(end, time.Now())
	if l.hugePagesAreWasted() {
		l.cool()
	}
	stepped, err := l.stepAhead(end)
	if err != nil {
		l.pace.slow() // the append that needs the room will meet the error, and report it
	} else if stepped {
		signal(l.prepareWanted)
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.prepareAt = end + l.pace.step()
	l.divert()
	if l.End() >= l.prepareAt {
		l.askPrepare()
	}
}

func (l *Log) stepAhead(end int64) (stepped bool, err error) {
	l.mu.Lock()
	active, ready := l.active, l.active.ready
	if ready == l.segmentSize && l.next != nil {
		ready += l.next.ready
	}
	held := l.refusal != nil || l.frugal
	awaitsSpare := (l.awaitSpare || l.inTransit > 0) && l.next == nil && len(l.spares) == 0
	l.mu.Unlock()
	if held || active.start+ready >= end+l.pace.ahead {
		return false, nil
	}
	l.nameAhead(active)
	if ready < l.segmentSize {
		return true, l.extend(active, roundUp(ready+1, l.pace.step()))
	}
	if awaitsSpare {
		return false, nil
	}
	return true, l.extendNext(active, roundUp(ready-l.segmentSize+1, l.pace.step()))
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

// extend readies a segment up to a position. Nobody writes past s.ready, so it
// has those bytes to itself.
func (l *Log) extend(s *segment, upTo int64) error {
	l.mu.Lock()
	from, stale := s.ready, s.stale
	zeros := !l.opts.Async && l.lastFlushSize < smallFlush
	l.hugePages = l.pace.fast() && !l.flushesAreSmall()
	huge := l.hugePages
	l.mu.Unlock()
	upTo = min(roundUp(upTo, blockSize), l.segmentSize)
	s.life.Lock()
	defer s.life.Unlock()
	if upTo <= from || s.closed {
		return nil
	}

	huge = huge && s.mapping != nil && from%hugePage == 0
	hugeEnd := min(roundUp(upTo, hugePage), l.segmentSize)
	var err error
	switch {
	case huge && s.file.Reserve(from, hugeEnd-from) == nil:
		upTo = hugeEnd
	case zeros:
		err = vfs.WriteZeros(s.file, from, upTo-from)
	default:
		huge = false
		err = s.file.Reserve(from, upTo-from)
	}
	if err == nil {
		err = s.faultIn(from, upTo, huge, stale)
	}
	if err != nil {
		return err
	}
	if huge || stale {
		l.restTimer.Reset(restAfter)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	s.ready = upTo
	s.stale = stale && upTo < l.segmentSize
	if huge {
		s.hugeTo = max(s.hugeTo, upTo)
		s.hugeBytes += upTo - from
	}
	return nil
}

// faultIn leaves a range as zeros, in pages that an append can write without a fault.
func (s *segment) faultIn(from, to int64, huge, stale bool) error {
	if s.mapping != nil && s.mapping.Prefault(from, to-from, huge, stale) || !stale {
		return nil
	}
	return vfs.WriteZeros(s.file, from, to-from)
}

// flushesAreSmall reports whether flushes come too often for huge pages, each of which
// goes to the disk whole however little of it is new. The caller holds l.mu.
func (l *Log) flushesAreSmall() bool {
	return l.smallFlushes >= 3 && l.End()-l.durable.Load() < hugePage
}

func (l *Log) hugePagesAreWasted() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.flushesAreSmall() && l.hasHugePagesAhead()
}

// hasHugePagesAhead is called with l.mu held.
func (l *Log) hasHugePagesAhead() bool {
	return l.active.hugeTo > max(l.End()-l.active.start, 0) || l.next != nil && l.next.hugeTo > 0
}

// cool gives up all the room ahead, so that it is made again from small pages.
func (l *Log) cool() {
	l.pace.slow()
	// Room that could not be given back is made again all the same, and Close gives
	// back what is left.
	_ = errors.Join(l.dropSpares(0), l.giveBack(true))
}

// giveBack erases the next segment, and if wanted the rest of the active one.
func (l *Log) giveBack(activeToo bool) error {
	active, next, huge, err := l.withdraw(activeToo)
	if err != nil {
		return err
	}
	err = l.erase(next)
	if !activeToo {
		return err
	}
	if huge {
		// The kernel splits the huge page that holds the end only if it is clean. That is
		// worth a short wait, and any failure is for the flusher to report.
		brief, cancel := context.WithTimeout(context.Background(), inHand)
		defer cancel()
		_ = l.Wait(brief, l.End())
	}
	return errors.Join(err, l.erase(active))
}

// withdraw takes the room ahead away from appends. They then have to ask the preparer
// for more, and so wait until it is done with the old.
func (l *Log) withdraw(activeToo bool) (active, next *segment, huge bool, err error) {
	l.appendMu.Lock()
	defer l.appendMu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.refusal != nil {
		return nil, nil, false, l.refusal
	}
	active, next, huge = l.active, l.next, l.active.hugeTo > 0
	if next != nil {
		next.withdraw(0)
	}
	if activeToo {
		active.withdraw(min(roundUp(l.End()-active.start, blockSize), active.ready))
	}
	l.divert()
	l.askPrepare()
	return active, next, huge, nil
}

// erase frees the blocks of a segment from s.ready on, and leaves zeros there.
func (l *Log) erase(s *segment) error {
	if s == nil {
		return nil
	}
	s.life.Lock()
	defer s.life.Unlock()
	l.mu.Lock()
	from, stale := s.ready, s.stale
	l.mu.Unlock()
	if s.closed {
		return nil
	}
	var err error
	if stale {
		err = eraseRange(s.file, from, l.segmentSize)
	} else if from < l.segmentSize {
		err = s.file.Punch(from, l.segmentSize-from)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	s.stale = stale && err != nil
	s.recycled = s.stale
	return err
}
