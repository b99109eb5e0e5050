package space

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// round is one go at freeing disk space.
type round struct {
	*Keeper
	*sweep
	need             *need // nil unless an append has found no room
	progress, packed bool
	erasing          bool // for Reclaim
}

// free removes the files that are dead, and packs some that are mostly so. If MaxBytes calls for
// it, it drops the oldest messages.
func (k *Keeper) free(s *sweep, need *need) error {
	var shrunk bool
	k.j.View(func(s *state.State) { shrunk = s.Shrunk })
	if !shrunk && k.limits.MaxBytes == 0 && k.limits.CompressAfter == 0 {
		return nil
	}
	r := &round{Keeper: k, sweep: s, need: need}
	err := r.run()
	if need != nil {
		// What was appended during the sweep is for the next one to make room for.
		used := min(k.j.Tally().DiskUse, s.tally.DiskUse)
		need.stuck.Store(k.limits.isStuck(used, need.bytes, r.progress, k.Held()))
	}
	return err
}

func (r *round) run() error {
	if r.Held() { // its end asks for a sweep
		return nil
	}
	if err := cmp.Or(r.tidy(), r.takeStock(r.sweep)); err != nil {
		return err
	}
	if r.limits.MaxBytes > 0 {
		if err := r.measureIfChanged(); err != nil {
			return err
		}
	}
	if err := r.removeDead(); err != nil {
		return err
	}
	if r.need == nil || !r.progress { // else the append should not wait for more
		if err := r.packSome(); err != nil {
			return err
		}
	} else {
		r.dueIn(0)
	}
	if r.dropsOldest() && !r.packed {
		if err := r.dropOldest(); err != nil {
			return err
		}
	}
	if r.need != nil && !r.progress {
		return r.lastResorts()
	}
	return nil
}

func (r *round) situation() situation {
	return situation{now: r.now, segmentSize: r.j.SegmentSize, end: r.j.Log.End(), lastSnapshot: r.lastSnapshot, starved: r.need != nil, urgent: r.need != nil && r.need.urgent}
}

// excess returns how much must be freed for MaxBytes, if that is positive.
func (r *round) excess() int64 {
	if r.limits.MaxBytes == 0 {
		return 0
	}
	tally := r.j.Tally()
	excess := tally.DiskUse - tally.LowWater
	if r.need != nil {
		excess += r.need.bytes
	}
	return excess
}

func (r *round) dropsOldest() bool { return !r.limits.RejectWhenFull && r.excess() > 0 }

// dropOldest trims every queue past the oldest files, as many as it takes to get below
// MaxBytes. Pending messages and retries stay, and their files are packed.
func (r *round) dropOldest() error {
	if err := r.countKept(); err != nil {
		return err
	}
	cut := cutFor(r.excess(), r.files, r.j.SegmentSize)
	if cut == 0 {
		return nil
	}
	if err := r.dropBelow(cut); err != nil {
		return err
	}
	return r.removeDead()
}

// countKept counts the files that may have pending messages or retries.
func (r *round) countKept() error {
	doubtful := map[*file]bool{}
	err := each(r.j, r.extents, func(x *extent) error {
		if !state.Hidden(x.q.Topic.Name) {
			return nil
		}
		return r.locate(x, r.files, func(f *file, _ state.Range) error {
			doubtful[f] = true
			return nil
		})
	})
	files := slices.DeleteFunc(slices.Clone(r.files), func(f *file) bool { return f.knowledge == counted || f.pins == 0 && !doubtful[f] })
	if err != nil || len(files) == 0 {
		return err
	}
	_, err = r.count(r.sweep, files)
	return err
}

func (r *round) dropBelow(cut int64) error {
	if err := r.j.Log.Wait(r.j.Ctx, cut); err != nil { // so that all below it is visible
		return err
	}
	dropsAny := false
	err := each(r.j, r.extents, func(x *extent) error {
		if state.Hidden(x.q.Topic.Name) {
			return nil
		}
		first, err := r.firstFrom(x, cut)
		dropsAny = dropsAny || first > x.first
		x.first = max(x.first, first)
		return err
	})
	if err != nil || !dropsAny {
		return err
	}
	if err := r.trim(r.extents); err != nil {
		return err
	}
	r.j.Logger.Info("dropped the oldest messages to stay within MaxBytes", "belowLogOffset", cut)
	r.progress = true
	r.dueIn(0) // to pack what has stayed
	return cmp.Or(r.takeStock(r.sweep), r.countKept())
}

// lastResorts is for an append that the log's full files have no room to give to.
func (r *round) lastResorts() error {
	before := r.j.Tally().DiskUse
	if r.dropsOldest() { // the indexes of many queues can fill the store before a segment does
		oldest := r.tally.End
		for q, w := range r.watches {
			if w.head < w.next && !state.Hidden(q.Topic.Name) {
				oldest = min(oldest, w.headLogOffset)
			}
		}
		oldest = max(oldest, r.j.SegmentOf(r.tally.End))
		if err := r.dropBelow(min(oldest+(r.tally.End-oldest)/4+1, r.tally.End)); err != nil {
			return err
		}
	}
	if err := r.shrinkCaches(); err != nil {
		return err
	}
	r.progress = r.progress || r.j.Tally().DiskUse < before-vfs.BlockSize
	if r.progress {
		return nil
	}
	return r.rollIfMostlyDead()
}

// shrinkCaches gives back what the indexes and the checkpoints no longer need.
func (r *round) shrinkCaches() error {
	if r.limits.MaxBytes == 0 || r.shrunkAt == r.tally.End && r.shrunkIDs == r.tally.IDBytes && !r.progress {
		return nil
	}
	live := r.liveNow()
	if err := cmp.Or(r.j.Log.Wait(r.j.Ctx, r.j.Log.End()), r.j.SaveUnlogged(r.j.Ctx)); err != nil {
		return err
	}
	err := r.trimIndexes(live)
	if err == nil && r.checkpointBytes > 2*r.projectedBytes+16*vfs.BlockSize { // ids have expired, or topics gone
		err = r.checkpoints.SaveBoth(r.j.Ctx)
	}
	r.shrunkAt, r.shrunkIDs = r.tally.End, r.tally.IDBytes
	return cmp.Or(err, r.Measure())
}

// rollIfMostlyDead ends the newest segment, and frees what it can of it.
func (r *round) rollIfMostlyDead() error {
	newest, now := r.newestFile(), r.situation()
	if newest.From != r.j.SegmentOf(now.end) || !now.mayRoll(newest.Bytes) {
		return nil
	}
	if _, err := r.count(r.sweep, []*file{newest}); err != nil || !now.mayRoll(newest.Bytes-newest.live) {
		return err
	}
	if err := r.roll(r.j.Ctx); err != nil {
		return err
	}
	if err := r.removeDead(); err != nil || r.progress {
		return err
	}
	return r.packSome()
}

// newestFile returns the segment that the sweep's last messages are in, so far as they go.
func (r *round) newestFile() *file {
	start := r.j.SegmentOf(r.tally.End)
	f := &file{File: backstage.File{From: start, To: start + r.j.SegmentSize, Bytes: r.tally.End - start}}
	r.j.View(func(s *state.State) { f.pins = s.Schedule.PinsOf(start) })
	return f
}

// roll ends the newest segment early, and takes stock again.
func (r *round) roll(ctx context.Context) error {
	r.j.Log.Roll()
	if err := r.writeSnapshot(ctx); err != nil {
		return err
	}
	due := r.due
	*r.sweep = *r.survey()
	r.due = due
	for i := range r.extents { // what has been consumed meanwhile is not yet trimmed
		x := &r.extents[i]
		x.first = x.q.First.Load()
	}
	return r.takeStock(r.sweep)
}

func (k *Keeper) writeSnapshot(ctx context.Context) error {
	written, err := k.j.Captor.WriteSnapshot(ctx)
	if err == nil {
		k.lastSnapshot = snapshot{written, time.Now()}
	}
	return err
}

// cover returns those of some files whose ops a snapshot stands for, having written one if that is
// worth it.
func (r *round) cover(files []*file) ([]*file, error) {
	covered := among(files, 0, r.j.SegmentOf(r.lastSnapshot.From))
	rest := files[len(covered):]
	outdated := len(covered) > 0 && r.j.Tally().Unlogged != r.lastSnapshot.Unlogged
	if len(rest) > 0 && (r.erasing || r.situation().affordsSnapshot(gainOf(rest), liveIn(rest) > 0)) || outdated {
		return files, r.writeSnapshot(r.j.Ctx)
	}
	if liveIn(rest) > 0 {
		r.dueIn(settlesAfter)
	}
	return covered, nil
}

// secure makes durable all that stands in for what is dead below a log offset, and returns the
// log offset that this takes.
func (r *round) secure(deadTo int64) (asOf int64, err error) {
	asOf = r.j.Log.End() // the snapshot, and the ops that may have followed it
	// The state must not hang on one record, and the snapshot has no dedup ids.
	if err := r.checkpoints.SavePast(r.j.Ctx, deadTo); err != nil && !errs.IsFull(err) {
		return 0, err
	}
	return asOf, r.j.Log.Wait(r.j.Ctx, asOf)
}

// removeDead removes those files, once the state that they held is durable further on.
func (r *round) removeDead() error {
	dead := slices.DeleteFunc(slices.Clone(r.files), func(f *file) bool { return !f.isDead() })
	live := r.liveNow()
	dead, err := r.cover(dead)
	if err != nil || len(dead) == 0 {
		return err
	}
	if _, err := r.secure(dead[len(dead)-1].To); err != nil {
		return err
	}
	err = r.unlessHeld(func() error { return r.remove(dead) })
	r.listFiles(r.j.SegmentOf(r.tally.End))
	return errors.Join(err, r.trimIndexes(live), r.Measure())
}

// unlessHeld does nothing during a backup.
func (k *Keeper) unlessHeld(remove func() error) error {
	k.removing.Lock()
	defer k.removing.Unlock()
	if k.Held() {
		return nil
	}
	return remove()
}

func (r *round) remove(dead []*file) (err error) {
	const atOnce = 16 // so that Close need not wait for thousands
	r.progress = true
	for some := range slices.Chunk(dead, atOnce) {
		if closed := r.j.CheckOpen(); closed != nil {
			return closed
		}
		starts := startsOf(some)
		err = errors.Join(err, r.j.Backstage.Recycle(starts, r.spareLimit(some)), r.records.Forget(starts))
	}
	r.j.Logger.Debug("removed segments", "count", len(dead), "oldest", dead[0].From)
	if err != nil {
		return err
	}
	return r.forgetCancelled(r.cancelled(), dead)
}

func startsOf(files []*file) (starts []int64) {
	for _, f := range files {
		starts = append(starts, f.From)
	}
	return starts
}

// spareLimit returns the space that recycled files may take once some files have gone.
func (r *round) spareLimit(removed []*file) int64 {
	switch {
	case r.erasing:
		return 0
	case r.limits.MaxBytes == 0:
		return math.MaxInt64
	}
	limit := r.limits.MaxBytes - r.j.Tally().DiskUse
	for _, f := range removed {
		limit += f.Bytes
	}
	return limit
}

// liveNow returns the queues as the census has them, so that it need not read what is trimmed.
func (r *round) liveNow() []index.Live {
	live := make([]index.Live, 0, len(r.extents))
	for i := range r.extents {
		x := &r.extents[i]
		l := index.Live{Queue: x.q, First: x.first, Gaps: r.watch(x.q).gaps}
		if size, sized := r.sizes[x.q]; sized {
			l.First, l.Gaps = min(l.First, size.From), size.gaps
		}
		live = append(live, l)
	}
	return live
}

// trimIndexes gives back the space of entries whose dropping is durable.
func (r *round) trimIndexes(live []index.Live) (failures error) {
	thrifty := r.limits.MaxBytes > 0 && int64(len(live))*journal.NewIndexBytes > min(r.limits.MaxBytes/8, r.j.SegmentSize/4)
	for _, l := range live {
		if err := r.j.CheckOpen(); err != nil {
			return err
		}
		err := r.indexes.Trim(l, thrifty)
		failures = errors.Join(failures, err)
		if errors.Is(err, errs.ErrFull) {
			break
		}
	}
	return failures
}
