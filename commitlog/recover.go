package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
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

func (l *Log) recover() error {
	end, vouched, err := l.survey()
	if err != nil {
		return err
	}
	if m := &l.checkpoints.mark; m.frozen && m.sourceEnd < 0 {
		return fmt.Errorf("%w: %s is a backup whose first run has not finished", errs.ErrInvalid, l.dir)
	}
	_, err = l.fs.List(l.spareDir())
	if vfs.IgnoreMissing(err) != nil {
		return err
	}
	recycled := err == nil
	tail, err := l.findTail(end, recycled)
	if err != nil {
		return err
	}
	l.recovery.TornBytes = tail.size()
	l.starts = slices.DeleteFunc(l.starts, func(start int64) bool { return start > end })
	l.end.Store(end)
	l.written.Store(end)
	l.durable.Store(end)
	if l.opts.ReadOnly {
		return nil
	}

	for _, dir := range []string{l.checkpoints.dir, l.segmentDir()} {
		if err := vfs.MkdirDurable(l.fs, dir); err != nil {
			return err
		}
	}
	if err := l.cutTail(tail, recycled); err != nil {
		return err
	}
	if err := l.secure(vouched, end); err != nil {
		return err
	}
	if recycled {
		if err := l.endRecycling(end); err != nil {
			return err
		}
	}
	if err := l.markOpened(end); err != nil {
		return err
	}
	if l.active, err = l.openSegment(l.segmentOf(end), false); err != nil {
		return err
	}
	l.active.ready = end - l.active.start
	if !slices.Contains(l.starts, l.active.start) {
		l.starts = append(l.starts, l.active.start)
	}
	return nil
}

// survey finds, without writing, where the log ends and how much of it is known
// to be durable.
func (l *Log) survey() (end, vouched int64, err error) {
	if l.recovery.BadCheckpoints, err = l.checkpoints.load(); err != nil {
		return 0, 0, err
	}
	if l.starts, err = vfs.ListOffsets(l.fs, l.segmentDir()); err != nil {
		return 0, 0, err
	}
	m := l.checkpoints.mark
	if !l.checkpoints.found() {
		m.sealedFrom = math.MaxInt64
		if m.segmentSize, err = l.inferSegmentSize(); err != nil {
			return 0, 0, err
		}
		if len(l.starts) == 0 {
			l.recovery.BadCheckpoints = nil
		} else {
			m.durable = l.starts[0]
		}
	}
	l.segmentSize, l.trust, l.recovery.Checkpoint = m.segmentSize, m.trust, m.Checkpoint
	for _, start := range l.starts {
		if start%l.segmentSize != 0 {
			reason := fmt.Sprintf("its name is no multiple of the segment size, %d", l.segmentSize)
			return 0, 0, &CorruptError{File: l.segmentPath(start), LogOffset: start, Reason: reason}
		}
	}
	if m.frozen {
		return m.durable, m.durable, nil
	}
	if end, vouched, err = l.findEnd(m.durable); err != nil {
		return 0, 0, err
	}
	l.recovery.Scanned = end - m.durable
	l.trust.sealedFrom = min(l.trust.sealedFrom, end)
	for l.trust.origin == 0 {
		l.trust.origin = rand.Uint32()
	}
	return end, vouched, nil
}

// inferSegmentSize goes by the longest file, since any of them may be cut short.
func (l *Log) inferSegmentSize() (longest int64, err error) {
	for _, start := range l.starts {
		size, err := l.fs.Size(l.segmentPath(start))
		if err != nil {
			return 0, err
		}
		longest = max(longest, size)
	}
	if longest < codec.HeaderSize || longest > math.MaxInt32 {
		return l.opts.SegmentSize, nil
	}
	return longest, nil
}

// findEnd scans from a log offset known to be durable. The log ends with the last
// whole append before the first bad bytes that nothing vouches for. Bad bytes
// that were durable are damage, and stay.
func (l *Log) findEnd(from int64) (end, vouched int64, err error) {
	type hole struct{ at, endBefore int64 }
	var holes []hole
	end, vouched = from, from
	s := scanner{log: l, trust: l.trust, listBlanks: true}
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
		stamp := raw.Stamp()
		vouched = max(vouched, stamp.Durable)
		if !stamp.More {
			end = stamp.LogOffset + int64(len(raw.Bytes()))
		}
		// With no checkpoint, or no seal, there is no telling what was durable.
		// Then it is better to report a hole than to cut what follows it.
		if len(holes) > 0 && !stamp.More && (!l.checkpoints.found() || !raw.Sealed()) {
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
	l.trust, l.blanks = s.trust, s.blanks
	return end, min(vouched, end), err
}

// secure makes the recovered records durable before any is served. It writes
// ours again first: after a failed sync they may be in the cache, marked clean,
// and not on the disk.
func (l *Log) secure(from, to int64) error {
	for _, start := range l.starts {
		lo, hi := max(from, start), min(to, start+l.segmentSize)
		if lo >= hi {
			continue
		}
		err := vfs.With(l.fs, l.segmentPath(start), vfs.Write, func(f vfs.File) error {
			lo := max(lo, l.trust.sealedFrom) - start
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
func (l *Log) endRecycling(end int64) error {
	for _, blank := range l.blanks {
		if blank >= end {
			break
		}
		start := l.segmentOf(blank)
		err := vfs.With(l.fs, l.segmentPath(start), vfs.Write, func(f vfs.File) error {
			return errors.Join(eraseRange(f, blank-start+BlankSize, l.segmentSize), f.Sync())
		})
		if err != nil {
			return err
		}
	}
	if err := l.fs.SyncDir(l.segmentDir()); err != nil {
		return err
	}
	return l.removeSpareDir()
}

// markOpened writes both checkpoints, unless those on disk will do for the next
// recovery.
func (l *Log) markOpened(end int64) error {
	c := &l.checkpoints
	// A backup's checkpoint would have the next recovery cut all that follows it.
	thawing := c.mark.frozen || c.mark.sourceID != 0 && !c.twin
	if c.found() && len(l.recovery.BadCheckpoints) == 0 && c.mark.trust == l.trust && !thawing {
		return nil
	}
	id := cmp.Or(c.mark.id, rand.Int64()|1)
	change := func(m *mark) {
		m.id, m.segmentSize, m.durable, m.trust, m.frozen = id, l.segmentSize, end, l.trust, false
	}
	err := c.update(2, change)
	if errors.Is(err, errs.ErrFull) && len(l.starts) > 0 && !thawing { // a full disk must not keep a log shut
		change(&c.mark)
		return nil
	}
	return err
}
