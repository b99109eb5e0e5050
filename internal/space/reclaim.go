package space

import (
	"errors"
	"math"
	"path/filepath"
	"slices"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// reclaim removes the segments that hold nothing live, having first dropped the oldest
// messages if MaxBytes calls for it. Need is nil unless an append has found no room.
func (k *Keeper) reclaim(s survey, need *need) error {
	var shrunk bool
	k.j.View(func(s *state.State) { shrunk = s.Shrunk })
	if !shrunk && k.limits.MaxBytes == 0 { // no segment can be dead
		return nil
	}
	now := k.situation(need)
	dead, err := k.findDead(s, now, need)
	removedAny := false
	if err == nil && len(dead) > 0 && !now.held {
		removedAny, err = k.remove(dead, s.extents, k.situation(need))
	}
	if need != nil {
		// What was appended during the sweep is for the next one to make room for.
		used := min(k.j.Tally().DiskUse, s.tally.DiskUse)
		need.stuck.Store(k.limits.isStuck(used, need.bytes, removedAny, now.held || k.Held()))
	}
	return err
}

func (k *Keeper) situation(need *need) situation {
	tally := k.j.Tally()
	return situation{
		segmentSize: k.j.SegmentSize, end: tally.End, unlogged: tally.Unlogged, lastSnapshot: k.lastSnapshot,
		starved: need != nil, held: k.Held(),
	}
}

func (k *Keeper) findDead(s survey, now situation, need *need) ([]int64, error) {
	newest := k.j.SegmentOf(s.tally.End)
	closed := slices.DeleteFunc(k.j.Log.Segments(), func(start int64) bool { return start >= newest })
	dead, err := k.deadAmong(closed, s.extents)
	if err != nil {
		return nil, err
	}
	if k.limits.MaxBytes > 0 && (s.tally.End != k.measuredAt || now.starved) { // an idle store does no I/O
		k.measuredAt = s.tally.End
		if err := k.Measure(); err != nil {
			return nil, err
		}
	}
	if k.limits.MaxBytes > 0 && !k.limits.RejectWhenFull {
		if dead, err = k.dropOldest(closed, dead, s.extents, need); err != nil {
			return nil, err
		}
	}
	if !now.mayRoll() {
		return dead, nil
	}
	last, err := k.deadAmong([]int64{newest}, s.extents)
	if err == nil && len(last) > 0 && k.j.RollIfUnused(s.tally) {
		dead = append(dead, newest)
	}
	return dead, err
}

// dropOldest trims every queue past the oldest segments, as many as it takes to get below
// MaxBytes, and returns those that are now dead. Pending messages and retries stay, with
// their segments.
func (k *Keeper) dropOldest(closed, dead []int64, extents []extent, need *need) ([]int64, error) {
	tally := k.j.Tally()
	excess := tally.DiskUse - tally.LowWater
	if need != nil {
		excess += need.bytes
	}
	if excess <= int64(len(dead))*k.j.SegmentSize {
		return dead, nil
	}
	segments, err := k.describe(closed, dead, extents)
	if err != nil {
		return nil, err
	}
	cut := cutFor(excess, segments, k.j.SegmentSize)
	if cut == 0 {
		return dead, nil
	}
	if err := k.dropBelow(cut, extents); err != nil {
		return nil, err
	}
	k.j.Logger.Info("dropped the oldest messages to stay within MaxBytes", "belowLogOffset", cut)
	return k.deadAmong(closed, extents)
}

func (k *Keeper) describe(closed, dead []int64, extents []extent) ([]segment, error) {
	var retries []extent
	for _, x := range extents {
		if state.Hidden(x.q.Topic.Name) {
			retries = append(retries, x)
		}
	}
	droppable, err := k.unwitnessed(k.unpinned(closed), retries, func(int64, witness) {})
	segments := make([]segment, len(closed))
	for i, start := range closed {
		_, isDead := slices.BinarySearch(dead, start)
		_, isDroppable := slices.BinarySearch(droppable, start)
		segments[i] = segment{start: start, dead: isDead, kept: !isDroppable}
	}
	return segments, err
}

func (k *Keeper) dropBelow(cut int64, extents []extent) error {
	if err := k.j.Log.Wait(k.j.Ctx, cut); err != nil { // so that all below it is visible
		return err
	}
	err := k.each(extents, func(x *extent) error {
		if state.Hidden(x.q.Topic.Name) {
			return nil
		}
		first, err := k.firstFrom(x, cut)
		x.first = max(x.first, first)
		return err
	})
	if err != nil {
		return err
	}
	return k.trim(extents)
}

// remove removes dead segments, once the state that they held is durable further on.
func (k *Keeper) remove(dead []int64, extents []extent, now situation) (removedAny bool, err error) {
	endOf := func(start int64) int64 { return start + k.j.SegmentSize }
	if now.needsSnapshot(endOf(dead[len(dead)-1])) {
		snapshot, err := k.j.WriteSnapshot(k.j.Ctx)
		if err != nil {
			return false, err
		}
		k.lastSnapshot = snapshot
	}
	dead = slices.DeleteFunc(dead, func(start int64) bool { return endOf(start) > k.lastSnapshot.From })
	if len(dead) == 0 {
		return false, nil
	}
	if err := k.secure(endOf(dead[len(dead)-1])); err != nil {
		return false, err
	}
	removedAny, err = k.removeUnlessHeld(dead)
	return removedAny, errors.Join(err, k.trimIndexes(extents), k.Measure())
}

// secure makes durable all that stands in for the log below an offset.
func (k *Keeper) secure(deadTo int64) error {
	needed := k.j.Log.End() // the snapshot, and the trims that may have followed it
	// The state must not hang on one record, and the snapshot has no dedup ids.
	if k.checkpoints.SavedTo() < deadTo {
		if err := k.checkpoints.Save(k.j.Ctx); err != nil && !errs.IsFull(err) {
			return err
		}
	}
	return k.j.Log.Wait(k.j.Ctx, needed)
}

func (k *Keeper) removeUnlessHeld(dead []int64) (removed bool, err error) {
	const atOnce = 16 // so that Close need not wait for thousands
	k.removing.Lock()
	defer k.removing.Unlock()
	if k.Held() {
		return false, nil
	}
	for some := range slices.Chunk(dead, atOnce) {
		if closed := k.j.CheckOpen(); closed != nil {
			return true, closed
		}
		err = errors.Join(err, k.j.Backstage.Recycle(some, k.spareLimit(len(some))), k.records.Forget(some))
	}
	k.j.Logger.Debug("removed segments", "count", len(dead), "oldest", dead[0])
	return true, err
}

// spareLimit returns the space that recycled files may take once so many segments have gone.
func (k *Keeper) spareLimit(removed int) int64 {
	if k.limits.MaxBytes == 0 {
		return math.MaxInt64
	}
	return k.limits.MaxBytes - k.j.Tally().DiskUse + int64(removed)*k.j.SegmentSize
}

// trimIndexes gives back the space of trimmed entries. The trims are durable.
func (k *Keeper) trimIndexes(extents []extent) error {
	var failures error
	err := k.each(extents, func(x *extent) error {
		err := k.indexes.Trim(x.q, x.first)
		if errors.Is(err, errs.ErrFull) {
			return err
		}
		failures = errors.Join(failures, err)
		return nil
	})
	return errors.Join(failures, err)
}

// Measure tells the journal what the directory takes besides the log's records.
func (k *Keeper) Measure() error {
	total, err := k.stateBytes()
	if err != nil {
		return err
	}
	tally := k.j.Tally()
	k.j.Walk(func(s *state.State, spend func(int)) {
		for q := range s.EachQueue(spend) {
			total += k.indexes.Bytes(q)
		}
	})
	k.j.SetOverhead(total+min(k.limits.MaxReserve, k.j.SegmentSize/2), tally)
	return nil
}

func (k *Keeper) stateBytes() (total int64, err error) {
	const block = 4 << 10
	for _, name := range []string{"", layout.Keys, layout.Torn, layout.Damaged} {
		dir := k.j.StatePath(name)
		entries, err := vfs.ListIfExists(k.j.FS, dir)
		if err != nil {
			return 0, err
		}
		for _, entry := range entries {
			if entry.IsDir {
				continue
			}
			size, err := k.j.FS.Size(filepath.Join(dir, entry.Name))
			if vfs.IgnoreMissing(err) != nil {
				return 0, err
			}
			total += (size + block - 1) / block * block
		}
	}
	return total, nil
}
