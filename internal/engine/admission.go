package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"time"

	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/errs"
)

const (
	spillEntries   = 128 << 10 // index entries in memory at which they are written out
	maxEntries     = 2 << 20   // at which appends wait for that
	maxUnpublished = 1 << 20
)

// admission is what decides whether an append may go ahead, and when the chores
// are due. An append pays one comparison for all of it, with reviewAt. Whoever
// changes a field in a way that should stop appends sets reviewAt to 0.
type admission struct {
	reviewAt int64 // the log's end at which to look at the rest

	snapshotting    *claim        // the only draft that may append, or nil
	snapshotDone    chan struct{} // closed when that ends
	reserveShort    bool
	entries         int64 // appended to indexes since Open
	spilledEntries  int64
	spilledQueues   int64
	checkpointFrom  int64 // the log's end when the last was saved, or asked for
	checkpointSize  int64
	overhead        int64 // disk use besides the log, when entries was overheadEntries
	overheadEntries int64
	sweptSegment    int64 // the log's newest segment at the last review
	wanted          int64 // the size of a put that waits for retention
	starved         bool  // a put has been refused for lack of space
	pinnedFull      bool  // retention could not get below MaxBytes
	holds           int   // backups and exports, for which segments must stay
	sweepArmed      bool
	pressedAt       time.Time // when a put last waited for retention
}

// obstacle is what an append has to wait for, outside the append lock.
type obstacle int

const (
	none obstacle = iota
	noRoom
	snapshotUnderWay
	reserveUsed
	indexesBehind
	flushBehind
	overMaxBytes
	sparesInTheWay
	spareComing
)

func (e *Engine) review(d *claim) (obstacle, error) {
	if err := e.CheckWritable(); err != nil {
		return none, err
	}
	if e.snapshotting != nil {
		if e.snapshotting != d {
			return snapshotUnderWay, nil
		}
		return none, nil
	}

	end, size, buffered := e.log.End(), int64(d.size), e.entries-e.spilledEntries
	// Each queue's entries cost three system calls, so many queues gather more.
	if buffered >= min(max(spillEntries/4, 512*e.spilledQueues), 4*spillEntries) {
		e.spiller.ask()
	}
	if end >= e.checkpointFrom+e.checkpointGap() {
		e.checkpointFrom = end
		e.checkpointer.ask()
	}
	stride := min(1<<20, e.segmentSize/2)
	var used, ahead int64
	var awaitsSpare bool
	left := e.segmentSize - end%e.segmentSize - commitlog.BlankSize
	if e.cfg.MaxBytes > 0 {
		used, ahead = e.diskUse(), e.inner.Ahead()
		stride = min(stride, e.cfg.MaxBytes/64, (e.cfg.MaxBytes-used)/2, left, max((e.cfg.MaxBytes-used-ahead)/2, e.segmentSize/256))
		// A new segment needs room to spare, or the indexes' ebb and flow would cost one each time.
		awaitsSpare = e.isPressed() && !e.inner.HasSpare() && used+left+e.segmentSize*3/2 > e.cfg.MaxBytes
		e.inner.AwaitSpare(awaitsSpare)
	}
	if segment := end / e.segmentSize; segment != e.sweptSegment || used > e.lowWater() {
		e.sweptSegment = segment
		e.sweeper.ask()
	}

	var obstacle obstacle
	switch {
	case e.reserveShort:
		obstacle = reserveUsed
	case buffered >= maxEntries:
		obstacle = indexesBehind
	case len(e.unpublished) >= maxUnpublished:
		obstacle = flushBehind
	case e.cfg.MaxBytes > 0 && used+size > e.cfg.MaxBytes && e.capApplies():
		if obstacle = overMaxBytes; d.class == put {
			e.wanted = max(e.wanted, size)
		}
	case ahead > 0 && used+ahead+size > e.cfg.MaxBytes && !d.shed:
		obstacle = sparesInTheWay
	case awaitsSpare && size > left && !d.spared:
		obstacle = spareComing
	default:
		e.reviewAt = end + stride
	}
	if !d.yieldsTo(obstacle) {
		return none, nil
	}
	return obstacle, nil
}

func (d *claim) yieldsTo(o obstacle) bool {
	switch d.class {
	case advance:
		return o == reserveUsed && !d.waited
	case upkeep:
		return false
	case move:
		return o != reserveUsed && o != overMaxBytes && o != spareComing
	}
	return true
}

// drawOnReserve gives a draft another piece, if it may have one. Half is kept for
// the checkpoint and the snapshot that let a segment go.
func (e *Engine) drawOnReserve(d *claim) bool {
	switch {
	case d.class == upkeep:
		return e.releaseReserve(0)
	case d.class == move, d.class == advance && d.waited:
		return e.releaseReserve(e.reserve.size / 2)
	}
	return false
}

// capApplies reports whether MaxBytes should hold a put back. It does not while
// there is nothing that waiting could free, unless the cap is to be enforced.
func (e *Engine) capApplies() bool {
	if e.cfg.RejectWhenFull {
		return e.logBytes() > e.cfg.MaxBytes/8 // a tiny cap must not be all overhead
	}
	return e.holds == 0 && e.log.Status().Segments > 1
}

// lowWater is the disk use that retention aims for, so that puts need not wait.
func (e *Engine) lowWater() int64 {
	headroom := e.cfg.MaxBytes / 16
	if e.isPressed() { // then the disk needs work in hand for as long as a sweep takes
		headroom = max(headroom, min(e.cfg.MaxBytes/4, 4*e.segmentSize))
	}
	return e.cfg.MaxBytes - headroom
}

// isPressed reports whether puts come faster than retention makes room for them.
func (e *Engine) isPressed() bool {
	return e.cfg.Log.Async && !e.cfg.RejectWhenFull && e.cfg.MaxBytes >= 8*e.segmentSize && time.Since(e.pressedAt) < time.Second
}

// spareLimit returns how much space recycled files may take beyond the log's end.
func (e *Engine) spareLimit() int64 {
	if e.cfg.MaxBytes == 0 {
		return math.MaxInt64
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.cfg.MaxBytes - e.diskUse()
}

// shedSpares reports whether it has freed any disk space.
func (e *Engine) shedSpares(ctx context.Context) bool {
	before := e.inner.Ahead()
	return before > 0 && e.inner.Shed(ctx, 0) == nil && e.inner.Ahead() < before
}

func (e *Engine) logBytes() int64 {
	s := e.log.Status()
	return int64(max(s.Segments-1, 0))*e.segmentSize + s.End%e.segmentSize
}

// diskUse estimates the blocks that the directory takes.
func (e *Engine) diskUse() int64 {
	return e.logBytes() + e.overhead + (e.entries-e.overheadEntries)*consumequeue.EntrySize
}

// overcome waits until an obstacle may be gone.
func (e *Engine) overcome(ctx context.Context, d *claim, o obstacle) (err error) {
	switch o {
	case noRoom:
		err = e.log.Reserve(ctx, d.size)
		if errs.IsFull(err) && (e.shedSpares(ctx) || e.drawOnReserve(d)) {
			return nil
		}
	case snapshotUnderWay:
		return e.awaitSnapshot(ctx)
	case reserveUsed:
		e.shedSpares(ctx)
		err = e.refillReserve()
	case indexesBehind:
		err = e.awaitChore(ctx, &e.spiller)
	case flushBehind:
		err = e.log.Sync(ctx)
	case overMaxBytes:
		err = e.awaitRetention(ctx, d)
	case sparesInTheWay:
		d.shed = true
		err = e.inner.Shed(ctx, max(e.spareLimit()-int64(d.size), 0))
	case spareComing:
		e.notePressure()
		_ = e.awaitChore(ctx, &e.sweeper) // a new segment will do too
		d.spared = true
		return ctx.Err()
	}
	if errors.Is(err, errs.ErrFlushTimeout) { // which would promise that the draft is stored
		return fmt.Errorf("%w: waiting for room: %s", errs.ErrFull, err.Error())
	}
	if !errs.IsFull(err) {
		return err
	}
	e.mu.Lock()
	e.starved = true
	e.sweepSoon()
	shrunk := e.state.Shrunk
	e.mu.Unlock()
	// The newest segment may be dead, and only a put that is starved has it deleted.
	if d.class == put && shrunk && !d.swept && (o == noRoom || o == reserveUsed) {
		if d.swept = true; e.awaitChore(ctx, &e.sweeper) == nil {
			return nil
		}
	}
	return err
}

func (e *Engine) awaitRetention(ctx context.Context, d *claim) error {
	e.mu.Lock()
	stuck := e.pinnedFull
	e.starved, e.pressedAt = true, time.Now()
	e.mu.Unlock()
	switch {
	case d.swept && stuck && e.cfg.RejectWhenFull:
		return fmt.Errorf("%w: the store has reached MaxBytes, %d; Stats shows which queues and dead letters hold it", errs.ErrFull, e.cfg.MaxBytes)
	case d.swept && stuck:
		return fmt.Errorf("%w: the store has reached MaxBytes, %d, and what is left is pending delays, retries or the store's own files",
			errs.ErrFull, e.cfg.MaxBytes)
	}
	err := cmp.Or(e.awaitChore(ctx, &e.sweeper), ctx.Err())
	if _, passing := errors.AsType[*fs.PathError](err); passing && !d.swept {
		err = nil // on Windows, a reader may have had the segment open
	}
	d.swept = true
	return err
}

func (e *Engine) notePressure() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.pressedAt = time.Now()
}
