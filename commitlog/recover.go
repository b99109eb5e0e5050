package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/packed"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/vfs"
)

// Recovery says what Open found and did.
type Recovery struct {
	// Checkpoint is the last one saved, or zero.
	Checkpoint Checkpoint
	// BadCheckpoints names the checkpoint files, of two, that were missing or
	// damaged. It is empty for a new log.
	BadCheckpoints []string
	// Scanned is how many bytes of the log were not known to be durable.
	Scanned int64
	// TornBytes is the length of the torn tail: appends that a crash cut short,
	// and all that followed them. TornFile holds a copy, unless the log is
	// read-only or the disk had no room.
	TornBytes int64
	TornFile  string
}

// Recovery returns what Open found and did. The caller must not change it.
func (l *Log) Recovery() Recovery { return l.recovery }

// opener finds where a log ends, and readies it for appends.
type opener struct {
	*Log
	blanks   []int64 // where those are that it scanned
	segments []int64 // the starts of all that it found, replaced or not
	hasOps   bool    // it has scanned records of a store's own

	vouched  int64
	tail     tail
	recycled bool
}

// survey takes the lock, and otherwise writes nothing. The log can then be read.
func survey(dir string, opts *Options) (*opener, error) {
	l, err := newLog(dir, opts)
	if err != nil {
		return nil, err
	}
	o := &opener{Log: l}
	err = o.enter()
	if err == nil {
		err = o.look()
	}
	if err != nil {
		return nil, errors.Join(err, l.release())
	}
	return o, nil
}

// finish readies the log for appends. If a new one cannot be made, its segment size stays open.
func (o *opener) finish() error {
	if o.opts.ReadOnly {
		return nil
	}
	isNew := !o.checkpoints.found() && len(o.shelf.starts) == 0
	if err := o.recover(); err != nil {
		if isNew {
			err = errors.Join(err, o.delete(o.segmentPath(0)), o.delete(o.checkpoints.path(0)), o.delete(o.checkpoints.path(1)))
		}
		return err
	}
	o.running = true
	o.preparer.start()
	o.flusher.start()
	return nil
}

func (o *opener) enter() error {
	if !o.opts.ReadOnly {
		return o.takeLock()
	}
	o.refusal = errs.ErrReadOnly
	_, err := o.fs.List(o.segmentDir())
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s holds no store: %w", o.dir, err)
	}
	return err
}

func (o *opener) look() error {
	end, vouched, err := o.findBounds()
	if err != nil {
		return err
	}
	if m := &o.checkpoints.mark; m.frozen && m.sourceEnd < 0 {
		return fmt.Errorf("%w: %s is a backup whose first run has not finished", errs.ErrInvalid, o.dir)
	}
	_, err = o.fs.List(o.recycler.spareDir())
	if vfs.IgnoreMissing(err) != nil {
		return err
	}
	o.vouched, o.recycled = vouched, err == nil
	o.tail, err = o.findTail(end, o.recycled)
	if err != nil {
		return err
	}
	o.recovery.TornBytes = o.tail.size()
	o.shelf.starts = slices.DeleteFunc(o.shelf.starts, func(start int64) bool { return start > end })
	o.setEnd(end)
	if o.opts.ReadOnly {
		o.follower.ending = o.follower.endingAt(end)
	}
	return o.measure(end)
}

func (o *opener) recover() (err error) {
	end := o.End()
	for _, dir := range []string{o.checkpoints.dir, o.segmentDir()} {
		if err := vfs.MkdirDurable(o.fs, dir); err != nil {
			return err
		}
	}
	if err := o.removeStrayPacks(); err != nil {
		return err
	}
	if err := o.cutTail(o.tail, o.recycled); err != nil {
		return err
	}
	if err := o.secure(o.vouched, end); err != nil {
		return err
	}
	if o.recycled {
		if err := o.endRecycling(end); err != nil {
			return err
		}
	}
	if err := o.notebook.forgetBeyond(end); err != nil {
		return err
	}
	if err := o.markOpened(end); err != nil {
		return err
	}
	o.active, err = o.supply.openSegment(o.segmentOf(end), false)
	if err != nil {
		return err
	}
	o.active.ready = end - o.active.start
	if !slices.Contains(o.shelf.starts, o.active.start) {
		o.shelf.starts = append(o.shelf.starts, o.active.start)
	}
	o.dense = o.isDense()
	o.active.dense = o.dense
	return nil
}

// isDense tries whether a hole takes space, unless the newest segment shows that it does not. It is
// only for estimates, so errors are moot.
func (o *opener) isDense() bool {
	if used, err := o.fs.Used(o.segmentPath(o.active.start)); err != nil || used < o.segmentSize {
		return false
	}
	const size = 256 << 10
	path := o.packs.path(packingName) // which the next Open removes, should it stay
	err := vfs.With(o.fs, path, vfs.Create, func(f vfs.File) error { return f.Truncate(size) })
	used, _ := o.fs.Used(path)
	_ = o.delete(path)
	return used >= size || errs.IsFull(err)
}

// findBounds finds where the log ends, and how much of it is known to be durable.
func (o *opener) findBounds() (end, vouched int64, err error) {
	o.recovery.BadCheckpoints, err = o.checkpoints.load()
	if err != nil {
		return 0, 0, err
	}
	o.shelf.starts, err = vfs.ListOffsets(o.fs, o.segmentDir())
	if err != nil {
		return 0, 0, err
	}
	m := o.checkpoints.mark
	if !o.checkpoints.found() {
		m.sealedFrom = math.MaxInt64
		m.segmentSize, err = o.inferSegmentSize()
		if err != nil {
			return 0, 0, err
		}
		if len(o.shelf.starts) == 0 {
			o.recovery.BadCheckpoints = nil
		} else {
			m.durable = o.shelf.starts[0]
		}
	}
	o.segmentSize, o.trust, o.recovery.Checkpoint = m.segmentSize, m.trust, m.Checkpoint
	for _, start := range o.shelf.starts {
		if start%o.segmentSize != 0 {
			reason := fmt.Sprintf("its name is no multiple of the segment size, %d", o.segmentSize)
			return 0, 0, &CorruptError{File: o.segmentPath(start), LogOffset: start, Reason: reason}
		}
	}
	o.segments = slices.Clone(o.shelf.starts)
	if err := o.findPacks(m); err != nil {
		return 0, 0, err
	}
	if m.frozen {
		return m.durable, m.durable, nil
	}
	end, vouched, err = o.findEnd(m.durable)
	if err != nil {
		return 0, 0, err
	}
	if list := o.packs.all(); len(list) > 0 && !o.opts.ReadOnly { // the segments after them may have been lost
		end = max(end, list[len(list)-1].To)
	}
	o.recovery.Scanned = end - m.durable
	o.trust.sealedFrom = min(o.trust.sealedFrom, end)
	for o.trust.origin == 0 {
		o.trust.origin = rand.Uint32()
	}
	return end, vouched, nil
}

// findPacks leaves out those that a backup got in a run that was cut short. They lack what was
// still live at its end.
func (o *opener) findPacks(m mark) error {
	found, err := o.packs.find()
	if m.frozen {
		found = slices.DeleteFunc(found, func(p *pack) bool { return p.AsOf > m.durable })
	}
	o.packs.install(found...)
	return err
}

// measure finds the disk space of the full segments.
func (o *opener) measure(end int64) error {
	for _, start := range o.segments {
		if start >= o.segmentOf(end) {
			break
		}
		used, err := o.fs.Used(o.segmentPath(start))
		if vfs.IgnoreMissing(err) != nil {
			return err
		}
		o.shelf.noteClosed(start, min(used, o.segmentSize))
	}
	return nil
}

// removeStrayPacks removes, durably, those that are neither in use nor replaced.
func (o *opener) removeStrayPacks() error {
	listed := map[packed.Name]bool{}
	for _, p := range slices.Concat(o.packs.all(), o.packs.oldPacks) {
		listed[p.Name] = true
	}
	removedAny, err := o.packs.removeOthers(func(name packed.Name) bool { return listed[name] })
	if err != nil || !removedAny {
		return err
	}
	// On Windows it is a file's sync that makes the removal durable.
	err = vfs.With(o.fs, o.checkpoints.path(o.checkpoints.newest), vfs.Write, vfs.File.Sync)
	return errors.Join(vfs.IgnoreMissing(err), o.fs.SyncDir(o.segmentDir()))
}

// inferSegmentSize goes by the longest file, since any of them may be cut short.
func (o *opener) inferSegmentSize() (longest int64, err error) {
	for _, start := range o.shelf.starts {
		size, err := o.fs.Size(o.segmentPath(start))
		if err != nil {
			return 0, err
		}
		longest = max(longest, size)
	}
	if longest < codec.HeaderSize || longest > math.MaxInt32 {
		return o.opts.SegmentSize, nil
	}
	return longest, nil
}

// findEnd scans from a log offset known to be durable. The log ends with the last
// whole append before the first bad bytes that nothing vouches for. Bad bytes
// that were durable are damage, and stay.
func (o *opener) findEnd(from int64) (end, vouched int64, err error) {
	type hole struct{ at, endBefore int64 }
	var holes []hole
	end, vouched = from, from
	s := scanner{log: o.Log, trust: o.trust, listBlanks: true}
	s.scan(from, math.MaxInt64, func(raw codec.Raw, scanErr error) bool {
		if scanErr != nil {
			damage, ok := errors.AsType[*CorruptError](scanErr)
			if !ok {
				err = scanErr
				return false
			}
			holes = append(holes, hole{damage.LogOffset, end})
			end = damage.LogOffset + damage.Length
			return true
		}
		o.hasOps = o.hasOps || string(raw.Topic()) == prop.SystemTopic
		stamp := raw.Stamp()
		vouched = max(vouched, stamp.Durable)
		if !stamp.More {
			end = stamp.LogOffset + int64(len(raw.Bytes()))
		}
		// With no checkpoint, or no seal, there is no telling what was durable.
		// Then it is better to report a hole than to cut what follows it.
		if len(holes) > 0 && !stamp.More && (!o.checkpoints.found() || !raw.Sealed()) {
			holes = nil
		}
		for len(holes) > 0 && holes[0].at < vouched {
			holes = holes[1:]
		}
		return true
	})
	if len(holes) > 0 {
		end = holes[0].endBefore
	}
	o.trust, o.blanks = s.trust, s.blanks
	return end, min(vouched, end), err
}

// secure makes the recovered records durable before any is served. It writes
// ours again first: after a failed sync they may be in the cache, marked clean,
// and not on the disk.
func (o *opener) secure(from, to int64) error {
	for _, start := range o.shelf.starts {
		lo, hi := max(from, start), min(to, start+o.segmentSize)
		if lo >= hi || o.packs.at(start) != nil {
			continue
		}
		err := vfs.With(o.fs, o.segmentPath(start), vfs.Write, func(f vfs.File) error {
			lo := max(lo, o.trust.sealedFrom) - start
			dataEnd, err := lastData(f, lo, hi-start)
			if err == nil && dataEnd > lo {
				err = vfs.Copy(f, lo, f, lo, dataEnd-lo)
			}
			return errors.Join(err, f.Sync())
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// endRecycling leaves no trace of the spares that a crashed log had. Those past its end
// have gone with the tail.
func (o *opener) endRecycling(end int64) error {
	for _, blank := range o.blanks {
		if blank >= end {
			break
		}
		start := o.segmentOf(blank)
		err := vfs.With(o.fs, o.segmentPath(start), vfs.Write, func(f vfs.File) error {
			return errors.Join(eraseRange(f, blank-start+BlankSize, o.segmentSize), f.Sync())
		})
		if err != nil {
			return err
		}
	}
	if err := o.fs.SyncDir(o.segmentDir()); err != nil {
		return err
	}
	return o.recycler.removeSpareDir()
}

// markOpened writes both checkpoints, unless those on disk will do for the next
// recovery.
func (o *opener) markOpened(end int64) error {
	c := &o.checkpoints
	// A backup's checkpoint would have the next recovery cut all that follows it.
	thawing := c.mark.frozen || c.mark.sourceID != 0 && !c.twin
	if c.found() && len(o.recovery.BadCheckpoints) == 0 && c.mark.trust == o.trust && !thawing {
		return nil
	}
	id := cmp.Or(c.mark.id, rand.Int64()|1)
	change := func(m *mark) {
		m.id, m.segmentSize, m.durable, m.trust, m.frozen = id, o.segmentSize, end, o.trust, false
	}
	err := c.update(2, change)
	if errors.Is(err, errs.ErrFull) && len(o.shelf.starts) > 0 && !thawing { // a full disk must not keep a log shut
		change(&c.mark)
		return nil
	}
	return err
}
