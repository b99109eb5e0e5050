package commitlog

import (
	"cmp"
	"errors"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/vfs"
)

const (
	maxSpares  = 32
	maxRemnant = 1024
	// restAfter is how long the log keeps spares and huge pages that it does not use.
	restAfter = 2 * time.Second
)

// recycler keeps the files of removed segments as spares, to be renamed and written
// over. Their pages and blocks are there already, which makes a log under retention
// half as fast again.
//
// A spare is cleared in memory just ahead of the appends, but not on the disk, which
// would halve its rate. So after a power cut old bytes may lie among the new:
//
//   - An old record names its old log offset, and so is no record here.
//   - An old blank names none, and would lead recovery past appends that were lost. It
//     is erased, durably, before the file becomes a spare.
//   - The spares' directory exists for as long as any segment may hold old bytes, and
//     tells recovery not to take them for a torn tail.
type recycler struct {
	*Log

	recycleMu sync.Mutex // held while segments are on their way to being spares

	// Guarded by Log.mu.
	remnants    []remnant // of the newest segments that this Log has filled
	rolledAt    time.Time
	inTransit   int // files that are no longer segments, and not yet spares
	spares      []remnant
	moved       *remnant // the spare that has the next segment's name, until that is opened
	awaitSpare  bool
	hasSpareDir bool
}

// remnant is what must be known of a full segment in order to reuse its file.
type remnant struct {
	start, blankAt int64
	huge           bool
}

func (rc *recycler) spareDir() string { return filepath.Join(rc.checkpoints.dir, layout.Spare) }

func (rc *recycler) sparePath(start int64) string { return vfs.OffsetPath(rc.spareDir(), start) }

// noteRemnant is called, with Log.mu held, as a mapped segment gets its blank.
func (rc *recycler) noteRemnant(s *segment, blankAt int64) {
	rc.rolledAt = time.Now()
	huge := s.hugeBytes >= rc.segmentSize/4*3
	if !huge && s.hugeBytes > 0 {
		return // of mixed pages, which suit no rate
	}
	if len(rc.remnants) == maxRemnant {
		rc.remnants = slices.Delete(rc.remnants, 0, maxRemnant/2)
	}
	rc.remnants = append(rc.remnants, remnant{s.start, blankAt, huge})
}

// ahead returns the space that recycled files take beyond the end. The caller holds Log.mu.
func (rc *recycler) ahead() int64 {
	n := int64(rc.inTransit+len(rc.spares)) * rc.segmentSize
	if rc.nextIsRecycled() {
		n += rc.segmentSize
	}
	if rc.active != nil && rc.active.recycled {
		n += rc.active.start + rc.segmentSize - rc.End()
	}
	return n
}

func (rc *recycler) nextIsRecycled() bool {
	return rc.moved != nil || rc.next != nil && rc.next.recycled
}

// pickSpares returns those of the segments that are worth keeping.
func (rc *recycler) pickSpares(starts []int64, limit int64) (picked []remnant) {
	rc.mu.Lock()
	defer rc.mu.Unlock()
	if rc.preparer.frugal || time.Since(rc.rolledAt) >= restAfter {
		return nil
	}
	most := min((limit-rc.ahead())/rc.segmentSize, int64(maxSpares-len(rc.spares)))
	for _, start := range starts {
		i, found := slices.BinarySearchFunc(rc.remnants, start, func(r remnant, start int64) int { return cmp.Compare(r.start, start) })
		if found && rc.remnants[i].huge == rc.preparer.hugePages && int64(len(picked)) < most {
			picked = append(picked, rc.remnants[i])
		}
	}
	return picked
}

func (rc *recycler) recycle(starts []int64, limit int64, remove func(int64, disposal) error) (err error) {
	rc.recycleMu.Lock()
	defer rc.recycleMu.Unlock()
	if err := rc.watchman.check(); err != nil {
		return err
	}
	picked := rc.pickSpares(starts, limit)
	if len(picked) > 0 {
		if err := rc.makeSpareDir(); err != nil {
			picked = nil // they can be deleted all the same
		}
	}
	// Deleting a large file mostly waits for the file system, and one at a time can be slower
	// than the appends.
	const atOnce = 4
	moved := make(chan remnant, len(picked))
	err = together(starts, atOnce, func(start int64) error {
		i := slices.IndexFunc(picked, func(r remnant) bool { return r.start == start })
		return remove(start, func(path string) error { // which is not called for a packed file
			if i < 0 || rc.setOut(path, start) != nil {
				return rc.delete(path)
			}
			moved <- picked[i]
			return nil
		})
	})
	var out []remnant
	for len(moved) > 0 {
		out = append(out, <-moved)
	}
	return errors.Join(err, rc.keep(out))
}

// together calls do for each item, on at most so many goroutines.
func together[T any](items []T, most int, do func(T) error) error {
	failures := make([]error, len(items))
	var doing sync.WaitGroup
	for first := range min(most, len(items)) {
		doing.Go(func() {
			for i := first; i < len(items); i += most {
				failures[i] = do(items[i])
			}
		})
	}
	doing.Wait()
	return errors.Join(failures...)
}

// keep makes spares of files that have been set out, or else deletes them.
func (rc *recycler) keep(moved []remnant) error {
	if len(moved) == 0 {
		return nil
	}
	// Were an old name to come back after a power cut, it would be of a damaged segment.
	unlistErr := rc.fs.SyncDir(rc.segmentDir())
	// Each sync waits behind the flush under way, so they do that together.
	return together(moved, maxSpares, func(r remnant) error {
		if unlistErr == nil && rc.makeSpare(r) == nil {
			rc.addSpare(r)
			return nil
		}
		defer rc.addInTransit(-1)
		return rc.fs.Remove(rc.sparePath(r.start))
	})
}

// setOut moves a segment's file to the spares' directory.
func (rc *recycler) setOut(path string, start int64) error {
	if err := rc.fs.Rename(path, rc.sparePath(start)); err != nil {
		return err
	}
	rc.addInTransit(+1)
	return nil
}

func (rc *recycler) addInTransit(n int) {
	rc.mu.Lock()
	defer rc.mu.Unlock()
	rc.inTransit += n
	rc.preparer.ask()
}

func (rc *recycler) makeSpareDir() error {
	rc.mu.Lock()
	made := rc.hasSpareDir
	rc.mu.Unlock()
	if made {
		return nil
	}
	if err := vfs.MkdirDurable(rc.fs, rc.spareDir()); err != nil {
		return err
	}
	rc.mu.Lock()
	defer rc.mu.Unlock()
	rc.hasSpareDir = true
	return nil
}

var errNotReusable = errors.New("the file is in use, or not in memory")

// makeSpare erases a file's blank, unless somebody may still be reading it.
func (rc *recycler) makeSpare(r remnant) error {
	return vfs.With(rc.fs, rc.sparePath(r.start), vfs.Write, func(f vfs.File) error {
		if !f.Reusable(rc.segmentSize) {
			return errNotReusable
		}
		if err := vfs.WriteZeros(f, r.blankAt, BlankSize); err != nil {
			return err
		}
		return f.Sync()
	})
}

func (rc *recycler) addSpare(r remnant) {
	rc.mu.Lock()
	defer rc.mu.Unlock()
	rc.inTransit--
	rc.spares = append(rc.spares, r)
	rc.preparer.restTimer.Reset(restAfter)
	rc.preparer.ask()
}

// moveSpareTo gives a spare, if there is one, the name of the segment at start.
func (rc *recycler) moveSpareTo(start int64) error {
	rc.mu.Lock()
	if rc.moved != nil || len(rc.spares) == 0 {
		rc.mu.Unlock()
		return nil
	}
	spare := rc.spares[0]
	rc.mu.Unlock()
	err := rc.fs.Rename(rc.sparePath(spare.start), rc.segmentPath(start))
	if vfs.IgnoreMissing(err) != nil {
		return err
	}
	rc.mu.Lock()
	defer rc.mu.Unlock()
	rc.spares = slices.Delete(rc.spares, 0, 1)
	if err == nil {
		rc.moved = &spare
	}
	return nil
}

// adoptSpare notes whether a segment that was just opened is a spare's file. The caller
// holds Log.mu.
func (rc *recycler) adoptSpare(s *segment) {
	if rc.moved == nil {
		return
	}
	s.recycled, s.stale, s.renamed = true, true, true
	if rc.moved.huge {
		s.hugeTo = rc.segmentSize
	}
	rc.moved = nil
}

// dropSpares deletes spares until ahead is within a limit, or there are none.
func (rc *recycler) dropSpares(limit int64) error {
	for {
		rc.mu.Lock()
		if len(rc.spares) == 0 || rc.ahead() <= limit {
			rc.mu.Unlock()
			return nil
		}
		start := rc.spares[0].start
		rc.mu.Unlock()
		if err := vfs.IgnoreMissing(rc.fs.Remove(rc.sparePath(start))); err != nil {
			return err
		}
		rc.mu.Lock()
		rc.spares = slices.Delete(rc.spares, 0, 1)
		rc.mu.Unlock()
	}
}

// shed gives up recycled space, the least useful first, until ahead is within a limit.
func (rc *recycler) shed(limit int64) error {
	over := func() bool {
		rc.mu.Lock()
		defer rc.mu.Unlock()
		return rc.ahead() > limit
	}
	rc.recycleMu.Lock()
	defer rc.recycleMu.Unlock()
	if err := rc.dropSpares(limit); err != nil || !over() {
		return err
	}
	if err := rc.dropMoved(); err != nil {
		return err
	}
	if err := rc.preparer.giveBack(false); err != nil || !over() {
		return err
	}
	return rc.preparer.giveBack(true)
}

// erase leaves no old bytes, even after a power cut.
func (rc *recycler) erase() error {
	if err := rc.shed(0); err != nil {
		return err
	}
	rc.mu.Lock()
	recycled, open := rc.hasSpareDir, []*segment{rc.active, rc.next}
	rc.mu.Unlock()
	for _, s := range open {
		if s != nil && recycled {
			if err := vfs.With(rc.fs, rc.segmentPath(s.start), vfs.Write, rc.syncOrFail); err != nil {
				return err
			}
		}
	}
	if recycled {
		if err := rc.fs.SyncDir(rc.spareDir()); err != nil {
			return err
		}
	}
	return rc.fs.SyncDir(rc.segmentDir())
}

func (rc *recycler) syncOrFail(segment vfs.File) error {
	if err := segment.Sync(); err != nil {
		return rc.fail(err) // it may have been told of a write that the flusher now will not be
	}
	return nil
}

// dropMoved opens a spare that has been renamed, so that it can be erased. There is one
// only after openSegment has failed.
func (rc *recycler) dropMoved() error {
	rc.mu.Lock()
	moved, active := rc.moved != nil, rc.active
	rc.mu.Unlock()
	if !moved {
		return nil
	}
	_, err := rc.supply.openNext(active)
	return err
}

// removeSpareDir is for when no segment has old bytes any more, even on the disk.
func (rc *recycler) removeSpareDir() error {
	if err := vfs.RemoveOffsets(rc.fs, rc.spareDir(), func(int64) bool { return true }); err != nil {
		return err
	}
	return vfs.RemoveIfEmpty(rc.fs, rc.spareDir())
}
