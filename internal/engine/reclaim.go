package engine

import (
	"errors"
	"maps"
	"math"
	"path/filepath"
	"slices"

	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// witness is a message that keeps its segment live. Until it is dropped, a sweep
// need not ask the indexes about that segment again.
type witness struct {
	q      *state.Queue
	offset int64
}

func (w witness) live() bool {
	return w.q != nil && !w.q.Topic.Deleted.Load() && w.offset >= w.q.First.Load()
}

// reclaim deletes the segments that hold nothing live, having first dropped the
// oldest messages if MaxBytes calls for it. The extents are as of the log offset end.
func (e *Engine) reclaim(extents []extent, end int64) error {
	e.mu.Lock()
	shrunk, starved, wanted, held := e.state.Shrunk, e.starved, e.wanted, e.holds > 0
	e.starved, e.wanted = false, 0
	e.mu.Unlock()
	if !shrunk && e.cfg.MaxBytes == 0 && !starved {
		return nil
	}
	newest := end - end%e.segmentSize
	closed := slices.DeleteFunc(e.log.Segments(), func(start int64) bool { return start >= newest })
	dead, err := e.deadSegments(closed, extents)
	if err == nil && e.cfg.MaxBytes > 0 {
		if end != e.measuredAt || starved { // an idle store does no I/O
			err, e.measuredAt = e.measureOverhead(), end
		}
		if err == nil && !e.cfg.RejectWhenFull {
			dead, err = e.dropOldest(closed, dead, extents, wanted)
		}
	}
	// A segment may be larger than the disk, or than what MaxBytes has left.
	if worthwhile := end-newest > 4<<10+4*(e.lastSnapshot.To-e.lastSnapshot.From); err == nil && starved && worthwhile && !held {
		dead, err = e.rollIfDead(newest, dead, extents, end)
	}
	if err == nil && len(dead) > 0 && !held && (shrunk || e.cfg.MaxBytes > 0) {
		err = e.removeSegments(dead, extents, starved)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	// What was appended during the sweep is for the next one to make room for.
	e.pinnedFull, e.reviewAt = e.diskUse()+wanted > e.cfg.MaxBytes && (len(dead) == 0 || held || !e.removedAny), 0
	e.removedAny = false
	return err
}

// rollIfDead ends the newest segment early, if nothing in it is live.
func (e *Engine) rollIfDead(newest int64, dead []int64, extents []extent, end int64) ([]int64, error) {
	if last, err := e.deadSegments([]int64{newest}, extents); err != nil || len(last) == 0 {
		return dead, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	// Messages may have come since the extents were taken. After the roll none can.
	if e.entries != e.sweptEntries || e.state.Schedule.Pins(newest) || e.log.End()/e.segmentSize != end/e.segmentSize {
		return dead, nil
	}
	e.log.Roll()
	return append(dead, newest), nil
}

func (e *Engine) deadSegments(segments []int64, extents []extent) (dead []int64, err error) {
	if e.witnesses == nil {
		e.witnesses = map[int64]witness{}
	}
	maps.DeleteFunc(e.witnesses, func(_ int64, w witness) bool { return !w.live() })
	for _, start := range segments {
		if e.witnesses[start].live() || e.pinned(start) {
			continue
		}
		w, err := e.findWitness(start, extents)
		if err != nil {
			return nil, err
		}
		if w.q != nil {
			e.witnesses[start] = w
		} else {
			dead = append(dead, start)
		}
	}
	return dead, nil
}

func (e *Engine) pinned(segment int64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.state.Schedule.Pins(segment)
}

// findWitness returns the last message that one of the queues has in a segment.
func (e *Engine) findWitness(segment int64, extents []extent) (witness, error) {
	for i := range extents {
		x := &extents[i]
		past, err := e.firstFrom(x, segment+e.segmentSize)
		var last consumequeue.Entry
		if err == nil && past > x.first {
			last, err = e.entryAt(x.q, past-1)
		}
		switch {
		case x.q.Topic.Deleted.Load():
		case err != nil:
			return witness{}, err
		case past > x.first && last.LogOffset >= segment:
			return witness{x.q, past - 1}, nil
		}
	}
	return witness{}, nil
}

// firstFrom returns a queue's first live offset at or after a log offset.
func (e *Engine) firstFrom(x *extent, logOffset int64) (int64, error) {
	if x.first == x.next {
		return x.first, nil
	}
	if head, err := e.head(x); err != nil || head.LogOffset >= logOffset {
		return x.first, err
	}
	return search(x.first, x.next, func(offset int64) (bool, error) {
		entry, err := e.entryAt(x.q, offset)
		return entry.LogOffset >= logOffset, err
	})
}

// dropOldest trims every queue past the oldest segments, as many as it takes to
// get below MaxBytes, and returns those that are now dead. Pending messages and
// retries stay, with their segments.
func (e *Engine) dropOldest(closed, dead []int64, extents []extent, wanted int64) ([]int64, error) {
	e.mu.Lock()
	excess := e.diskUse() + wanted - e.lowWater() - int64(len(dead))*e.segmentSize
	e.mu.Unlock()
	retries := slices.DeleteFunc(slices.Clone(extents), func(x extent) bool { return !state.Hidden(x.q.Topic.Name) })
	cut := int64(0)
	for _, start := range closed {
		if excess <= 0 {
			break
		}
		if slices.Contains(dead, start) || e.pinned(start) {
			continue
		}
		if w, err := e.findWitness(start, retries); err != nil {
			return nil, err
		} else if w.q == nil {
			cut, excess = start+e.segmentSize, excess-e.segmentSize
		}
	}
	if cut == 0 {
		return dead, nil
	}
	if err := e.log.Wait(e.ctx, cut); err != nil { // so that all below it is visible
		return nil, err
	}
	for i := range extents {
		if x := &extents[i]; !state.Hidden(x.q.Topic.Name) {
			first, err := e.firstFrom(x, cut)
			if err != nil && !x.q.Topic.Deleted.Load() {
				return nil, err
			}
			x.first = max(x.first, first)
		}
	}
	if err := e.trim(extents); err != nil {
		return nil, err
	}
	e.cfg.Logger.Info("dropped the oldest messages to stay within MaxBytes", "belowLogOffset", cut)
	return e.deadSegments(closed, extents)
}

// removeSegments deletes dead segments, once the state that they held is durable
// in a snapshot further on.
func (e *Engine) removeSegments(dead []int64, extents []extent, starved bool) (err error) {
	e.mu.Lock()
	unlogged := e.unlogged
	e.mu.Unlock()
	last := e.lastSnapshot
	size := last.To - last.From
	// A snapshot of many segments leaves dead ones itself. Let the log grow by as
	// much before the next, or they would chase each other.
	affordable := size <= e.segmentSize/4 || e.log.End()-last.To >= size || starved
	if dead[len(dead)-1]+e.segmentSize > last.From && affordable || unlogged != e.unloggedInSnapshot {
		if last, err = e.writeSnapshot(e.ctx); err != nil {
			return err
		}
		e.lastSnapshot, e.unloggedInSnapshot = last, unlogged
	}
	if dead = slices.DeleteFunc(dead, func(start int64) bool { return start+e.segmentSize > last.From }); len(dead) == 0 {
		return nil
	}
	needed := e.log.End() // the snapshot, and the trims that may have followed it
	// The state must not hang on one record, and the snapshot has no dedup ids.
	if dead[len(dead)-1]+e.segmentSize > e.savedTo.Load() {
		if err := e.checkpoint(e.ctx); err != nil && !errs.IsFull(err) {
			return err
		}
	}
	if err := e.log.Wait(e.ctx, needed); err != nil {
		return err
	}
	e.removing.Lock()
	if !e.isHeld() {
		err = e.inner.Recycle(dead, min(e.spareLimit(), math.MaxInt64/2)+int64(len(dead))*e.segmentSize)
		for _, start := range dead {
			err = errors.Join(err, e.keys.Remove(start))
		}
		e.removedAny = true
	}
	e.removing.Unlock()
	e.cfg.Logger.Debug("removed segments", "count", len(dead), "oldest", dead[0])
	return errors.Join(err, e.trimIndexes(extents), e.measureOverhead())
}

func (e *Engine) isHeld() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.holds > 0
}

// hold keeps every segment until release is called.
func (e *Engine) hold() (release func()) {
	change := func(by int) {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.holds += by
	}
	e.removing.Lock()
	defer e.removing.Unlock()
	change(+1)
	return func() {
		change(-1)
		e.sweeper.ask()
	}
}

// measureOverhead finds what the directory takes besides the log's records.
func (e *Engine) measureOverhead() error {
	const block = 4 << 10
	total := int64(0)
	for _, sub := range []string{"", layout.Keys, layout.Torn, layout.Damaged} {
		entries, err := vfs.ListIfExists(e.fs, e.statePath(sub))
		for _, entry := range entries {
			if err == nil && !entry.IsDir {
				size, sizeErr := e.fs.Size(filepath.Join(e.statePath(sub), entry.Name))
				total, err = total+(size+block-1)/block*block, vfs.IgnoreMissing(sizeErr)
			}
		}
		if err != nil {
			return err
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.unstage()
	for _, t := range e.state.Topics {
		for _, q := range t.Queues {
			if first, next := q.Index.Load().Bounds(); next > 0 {
				total += 2*block + q.Index.Load().Size()
				if !vfs.CanPunch {
					total += first * consumequeue.EntrySize % e.indexFileSize
				}
			}
		}
	}
	e.overhead, e.overheadEntries = total+min(e.cfg.Log.MaxReserve, e.segmentSize/2), e.entries
	return nil
}
