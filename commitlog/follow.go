package commitlog

import (
	"errors"
	"fmt"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/vfs"
)

// follower lets a read-only log follow its writer. Between checkpoints that takes only reading on from the end.
type follower struct {
	*Log

	ending ending // guarded by Log.mu
}

// hasNewer looks at the files' first bytes alone. One that is torn may raise a false alarm, once.
func (c *checkpoints) hasNewer() (bool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for file, seen := range c.heads {
		var now head
		err := vfs.With(c.fs, c.path(file), vfs.Read, func(f vfs.File) error { return vfs.ReadPadded(f, now[:], 0) })
		if vfs.IgnoreMissing(err) != nil {
			return false, err
		}
		if now != seen {
			return true, nil
		}
	}
	return false, nil
}

func (fw *follower) scanOn(yield func(codec.Raw) bool) error {
	fw.checkpoints.mu.Lock()
	frozen := fw.checkpoints.mark.frozen
	fw.checkpoints.mu.Unlock()
	if frozen { // what lies beyond a backup's end is of a run that has not finished
		return nil
	}
	s := scanner{log: fw.Log}
	for at, more := fw.End(), true; more; at = s.limit {
		s.start = fw.segmentOf(at)
		s.limit, s.buf = s.start+fw.segmentSize, s.buf[:0]
		more = false
		err := vfs.With(fw.fs, fw.segmentPath(s.start), vfs.Read, func(f vfs.File) (err error) {
			s.file = f
			more, err = s.scanWhole(at, yield)
			return err
		})
		if err != nil {
			return vfs.IgnoreMissing(err)
		}
	}
	return nil
}

// scanWhole yields a segment's records up to the first that is not whole, and reports whether that is its blank.
func (s *scanner) scanWhole(at int64, yield func(codec.Raw) bool) (full bool, err error) {
	for s.ahead = vfs.BlockSize; ; s.ahead = min(2*s.ahead, scanBuffer) { // there is often little that is new
		raw, err := s.log.recordAt(at, s.limit, s.read)
		if damage, ok := errors.AsType[*CorruptError](err); ok {
			if s.isDamaged(damage) {
				return false, damage
			}
			return s.isBlank(at)
		}
		if err != nil || !yield(raw) {
			return false, err
		}
		at += int64(len(raw.Bytes()))
	}
}

// isDamaged tells damage from an append under way, which nothing whole follows.
func (s *scanner) isDamaged(bad *CorruptError) bool {
	if _, err := s.log.recordAt(bad.LogOffset+bad.Length, s.limit, s.read); err != nil {
		return false
	}
	s.buf = s.buf[:0] // it may have been finished since
	_, err := s.log.recordAt(bad.LogOffset, s.limit, s.read)
	return errors.Is(err, errs.ErrCorrupt)
}

// ending is a record's last bytes, which have its seal, and so stand for a history.
type ending struct {
	at    int64 // the log offset after them; 0 if there are none
	bytes [codec.MinSize]byte
}

func (fw *follower) endingAt(end int64) (e ending) {
	start := fw.segmentOf(end - 1)
	read := func(f vfs.File) error { return vfs.ReadPadded(f, e.bytes[:], end-start-codec.MinSize) }
	if end-start >= codec.MinSize && vfs.With(fw.fs, fw.segmentPath(start), vfs.Read, read) == nil { // else it proves nothing
		e.at = end
	}
	return e
}

func (fw *follower) extend(last codec.Raw) {
	fw.mu.Lock()
	defer fw.mu.Unlock()
	b := last.Bytes()
	end := last.LogOffset() + int64(len(b))
	fw.ending = ending{end, [codec.MinSize]byte(b[len(b)-codec.MinSize:])}
	for start := fw.segmentOf(fw.End()); start <= fw.segmentOf(end); start += fw.segmentSize {
		if len(fw.shelf.starts) == 0 || fw.shelf.starts[len(fw.shelf.starts)-1] < start {
			fw.shelf.starts = append(fw.shelf.starts, start)
		}
		if start < fw.segmentOf(end) {
			fw.shelf.noteClosed(start, fw.segmentSize)
		}
	}
	fw.setEnd(end)
}

func (fw *follower) become(later *Log) error {
	theirs := later.follower.endingAt(fw.End())
	diverged := theirs.at > 0 && theirs.at == fw.ending.at && theirs != fw.ending
	if diverged || later.trust.origin != fw.trust.origin || later.segmentSize != fw.segmentSize || later.End() < fw.End() {
		return fmt.Errorf("%w: %s no longer holds the store that was opened, or is a broker's; open it again", errs.ErrConflict, fw.dir)
	}
	c := &fw.checkpoints
	c.mu.Lock()
	c.mark, c.heads = later.checkpoints.mark, later.checkpoints.heads
	c.mu.Unlock()

	fw.mu.Lock()
	was := fw.shelf.starts
	fw.shelf.starts, fw.shelf.short, fw.shelf.closedBytes = slices.Clone(later.shelf.starts), later.shelf.short, later.shelf.closedBytes
	fw.packs.list.Store(later.packs.list.Load())
	fw.packs.changedBelow.Store(later.packs.changedBelow.Load())
	fw.ending = later.follower.ending
	fw.setEnd(later.End())
	fw.mu.Unlock()

	for _, start := range was {
		// The file may have been removed, or replaced by a copy. Closing one that was only read loses nothing.
		_ = fw.views.Without(start, func(string) error { return nil })
	}
	return nil
}
