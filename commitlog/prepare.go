package commitlog

import (
	"context"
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
	*Log

	prepareWanted chan struct{}
	requests      chan request
	restTimer     *time.Timer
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

func (p *preparer) start() {
	p.prepareWanted = make(chan struct{}, 1)
	p.requests = make(chan request)
	most := min(p.opts.MaxReserve, p.segmentSize/2)
	if !p.opts.Async {
		most = min(most, minAhead)
	}
	p.pace = newPace(most)
	p.restTimer = time.NewTimer(restAfter)
	p.restTimer.Stop()
	p.background.Go(func() {
		for {
			select {
			case r := <-p.requests:
				r.reply <- r.work()
			case <-p.prepareWanted:
				p.lookAhead()
			case <-p.restTimer.C:
				p.rest()
			case <-p.stop:
				return
			}
		}
	})
}

func (p *preparer) ask() {
	p.prepareAt = math.MaxInt64
	signal(p.prepareWanted)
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
	l.preparer.frugal = frugal
}

// Reserve waits until there is room for an append of size bytes, which another
// appender may yet take. On a full disk it returns ErrFull.
func (l *Log) Reserve(ctx context.Context, size int) error {
	l.mu.Lock()
	err := l.appender.checkAppend(int64(size))
	l.mu.Unlock()
	if err != nil {
		return err
	}
	return l.preparer.do(ctx, func() error { return l.preparer.makeRoom(int64(size)) })
}

// do has the preparer do some work, and waits for it.
func (p *preparer) do(ctx context.Context, work func() error) error {
	timeout := time.NewTimer(p.opts.FlushTimeout)
	defer timeout.Stop()
	r := request{work, make(chan error, 1)}
	for requests := p.requests; ; {
		select {
		case requests <- r:
			requests = nil
		case err := <-r.reply:
			return err
		case <-p.stop:
			return errs.ErrClosed
		case <-ctx.Done():
			return ctx.Err()
		case <-timeout.C:
			// Not ErrFlushTimeout, which promises that the append was made.
			return fmt.Errorf("%w: the disk has not made room in %v", errs.ErrFull, p.opts.FlushTimeout)
		}
	}
}

// makeRoom readies just what one append needs, so that it succeeds on a disk too
// full for looking ahead.
func (p *preparer) makeRoom(size int64) error {
	p.mu.Lock()
	refusal, rolls := p.refusal, p.appender.mustRoll(size)
	active, used := p.active, p.End()-p.active.start
	staged, stale := len(active.staged), active.stale
	p.mu.Unlock()
	switch {
	case refusal != nil:
		return refusal
	case staged > maxStaged:
		return p.flusher.writeOut()
	case !rolls:
		return p.extend(active, used+size+BlankSize)
	}
	if err := p.awaitBacklog(); err != nil {
		return err
	}
	upTo := used + BlankSize
	if stale {
		upTo = p.segmentSize // no old record may stay behind the blank
	}
	if err := p.extend(active, upTo); err != nil {
		return err
	}
	return p.extendNext(active, size+BlankSize)
}

// awaitBacklog waits while too many full segments are not yet durable.
func (p *preparer) awaitBacklog() error {
	for p.backlogged() {
		p.flusher.ask()
		select {
		case <-p.flusher.segmentFlushed:
		case <-p.stop:
			return errs.ErrClosed
		}
	}
	return nil
}

func (p *preparer) backlogged() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.retired) >= maxRetired && p.refusal == nil
}

// lookAhead makes one step of room, and asks for itself again if more is wanted.
// An append that is waiting so gets its answer between steps.
func (p *preparer) lookAhead() {
	end := p.End()
	p.pace.note(end, time.Now())
	if p.hugePagesAreWasted() {
		p.cool()
	}
	stepped, err := p.stepAhead(end)
	if err != nil {
		p.pace.slow() // the append that needs the room will meet the error, and report it
	} else if stepped {
		signal(p.prepareWanted)
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.prepareAt = end + p.pace.step()
	p.appender.divert()
	if p.End() >= p.prepareAt {
		p.ask()
	}
}

func (p *preparer) stepAhead(end int64) (stepped bool, err error) {
	p.mu.Lock()
	active, ready := p.active, p.active.ready
	if ready == p.segmentSize && p.next != nil {
		ready += p.next.ready
	}
	held := p.refusal != nil || p.frugal
	awaitsSpare := (p.recycler.awaitSpare || p.recycler.inTransit > 0) && p.next == nil && len(p.recycler.spares) == 0
	p.mu.Unlock()
	if held || active.start+ready >= end+p.pace.ahead {
		return false, nil
	}
	p.supply.nameAhead(active)
	if ready < p.segmentSize {
		return true, p.extend(active, roundUp(ready+1, p.pace.step()))
	}
	if awaitsSpare {
		return false, nil
	}
	return true, p.extendNext(active, roundUp(ready-p.segmentSize+1, p.pace.step()))
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

// extendNext extends the segment that follows prev, unless appends have reached it.
func (p *preparer) extendNext(prev *segment, upTo int64) error {
	next, err := p.supply.openNext(prev)
	if next == nil {
		return err
	}
	return p.extend(next, upTo)
}

// extend readies a segment up to a position. Nobody writes past s.ready, so it
// has those bytes to itself.
func (p *preparer) extend(s *segment, upTo int64) error {
	p.mu.Lock()
	from, stale := s.ready, s.stale
	zeros := !p.opts.Async && p.flusher.lastFlushSize < smallFlush
	p.hugePages = p.pace.fast() && !p.flushesAreSmall()
	huge := p.hugePages
	p.mu.Unlock()
	upTo = min(roundUp(upTo, blockSize), p.segmentSize)
	s.life.Lock()
	defer s.life.Unlock()
	if upTo <= from || s.closed {
		return nil
	}

	huge = huge && s.mapping != nil && from%hugePage == 0
	hugeEnd := min(roundUp(upTo, hugePage), p.segmentSize)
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
		p.restTimer.Reset(restAfter)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	s.ready = upTo
	s.stale = stale && upTo < p.segmentSize
	if huge {
		s.hugeTo = max(s.hugeTo, upTo)
		s.hugeBytes += upTo - from
	}
	return nil
}

// faultIn leaves a range as zeros, in pages that an append can write without a fault.
func (s *segment) faultIn(from, to int64, huge, stale bool) error {
	cleared := false
	if s.mapping != nil {
		cleared = s.mapping.Prefault(from, to-from, huge, stale)
	}
	if cleared || !stale {
		return nil
	}
	return vfs.WriteZeros(s.file, from, to-from)
}
