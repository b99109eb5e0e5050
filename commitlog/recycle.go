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
	maxSpares  = 8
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
	restTimer *time.Timer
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

func (l *Log) spareDir() string { return filepath.Join(l.checkpoints.dir, layout.Spare) }

func (l *Log) sparePath(start int64) string { return vfs.OffsetPath(l.spareDir(), start) }

// noteRemnant is called, with l.mu held, as a mapped segment gets its blank.
func (l *Log) noteRemnant(s *segment, blankAt int64) {
	l.rolledAt = time.Now()
	huge := s.hugeBytes >= l.segmentSize/4*3
	if !huge && s.hugeBytes > 0 {
		return // of mixed pages, which suit no rate
	}
	if len(l.remnants) == maxRemnant {
		l.remnants = slices.Delete(l.remnants, 0, maxRemnant/2)
	}
	l.remnants = append(l.remnants, remnant{s.start, blankAt, huge})
}

// ahead returns the space that recycled files take beyond the end. The caller holds l.mu.
func (l *Log) ahead() int64 {
	n := int64(l.inTransit+len(l.spares)) * l.segmentSize
	if l.nextIsRecycled() {
		n += l.segmentSize
	}
	if l.active != nil && l.active.recycled {
		n += l.active.start + l.segmentSize - l.End()
	}
	return n
}

func (l *Log) nextIsRecycled() bool { return l.moved != nil || l.next != nil && l.next.recycled }

// pickSpares returns those of the segments that are worth keeping.
func (l *Log) pickSpares(starts []int64, limit int64) (picked []remnant) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.frugal || time.Since(l.rolledAt) >= restAfter {
		return nil
	}
	most := min((limit-l.ahead())/l.segmentSize, int64(maxSpares-len(l.spares)))
	for _, start := range starts {
		i, found := slices.BinarySearchFunc(l.remnants, start, func(r remnant, start int64) int { return cmp.Compare(r.start, start) })
		if found && l.remnants[i].huge == l.hugePages && int64(len(picked)) < most {
			picked = append(picked, l.remnants[i])
		}
	}
	return picked
}

func (l *Log) recycle(starts []int64, limit int64) (err error) {
	l.recycleMu.Lock()
	defer l.recycleMu.Unlock()
	picked := l.pickSpares(starts, limit)
	if len(picked) > 0 && l.makeSpareDir() != nil {
		picked = nil // they can be deleted all the same
	}
	var moved []remnant
	for _, start := range starts {
		if len(picked) == 0 || picked[0].start != start {
			err = errors.Join(err, l.Remove(start))
			continue
		}
		if l.remove(start, func(path string) error { return l.setOut(path, start) }) == nil {
			moved = append(moved, picked[0])
		} else {
			err = errors.Join(err, l.Remove(start))
		}
		picked = picked[1:]
	}
	if len(moved) == 0 {
		return err
	}

	// Were an old name to come back after a power cut, it would be of a damaged segment.
	unlisted := l.fs.SyncDir(l.segmentDir()) == nil
	// Each sync waits behind the flush under way, so they do that together.
	failures := make([]error, len(moved))
	var making sync.WaitGroup
	for i, r := range moved {
		making.Go(func() {
			if unlisted && l.makeSpare(r) == nil {
				l.addSpare(r)
			} else {
				failures[i] = l.fs.Remove(l.sparePath(r.start))
				l.addInTransit(-1)
			}
		})
	}
	making.Wait()
	return errors.Join(append(failures, err)...)
}

// setOut moves a segment's file to the spares' directory.
func (l *Log) setOut(path string, start int64) error {
	if err := l.fs.Rename(path, l.sparePath(start)); err != nil {
		return err
	}
	l.addInTransit(+1)
	return nil
}

func (l *Log) addInTransit(n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inTransit += n
	l.askPrepare()
}

func (l *Log) makeSpareDir() error {
	l.mu.Lock()
	made := l.hasSpareDir
	l.mu.Unlock()
	if made {
		return nil
	}
	if err := vfs.MkdirDurable(l.fs, l.spareDir()); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hasSpareDir = true
	return nil
}

var errNotReusable = errors.New("the file is in use, or not in memory")

// makeSpare erases a file's blank, unless somebody may still be reading it.
func (l *Log) makeSpare(r remnant) error {
	return vfs.With(l.fs, l.sparePath(r.start), vfs.Write, func(f vfs.File) error {
		if !f.Reusable(l.segmentSize) {
			return errNotReusable
		}
		if err := vfs.WriteZeros(f, r.blankAt, BlankSize); err != nil {
			return err
		}
		return f.Sync()
	})
}

func (l *Log) addSpare(r remnant) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inTransit--
	l.spares = append(l.spares, r)
	l.restTimer.Reset(restAfter)
	l.askPrepare()
}

// moveSpareTo gives a spare, if there is one, the name of the segment at start.
func (l *Log) moveSpareTo(start int64) error {
	l.mu.Lock()
	if l.moved != nil || len(l.spares) == 0 {
		l.mu.Unlock()
		return nil
	}
	spare := l.spares[0]
	l.mu.Unlock()
	err := l.fs.Rename(l.sparePath(spare.start), l.segmentPath(start))
	if vfs.IgnoreMissing(err) != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.spares = slices.Delete(l.spares, 0, 1)
	if err == nil {
		l.moved = &spare
	}
	return nil
}

// adoptSpare notes whether a segment that was just opened is a spare's file. The caller
// holds l.mu.
func (l *Log) adoptSpare(s *segment) {
	if l.moved == nil {
		return
	}
	s.recycled, s.stale, s.renamed = true, true, true
	if l.moved.huge {
		s.hugeTo = l.segmentSize
	}
	l.moved = nil
}

// dropSpares deletes spares until ahead is within a limit, or there are none.
func (l *Log) dropSpares(limit int64) error {
	for {
		l.mu.Lock()
		if len(l.spares) == 0 || l.ahead() <= limit {
			l.mu.Unlock()
			return nil
		}
		start := l.spares[0].start
		l.mu.Unlock()
		if err := vfs.IgnoreMissing(l.fs.Remove(l.sparePath(start))); err != nil {
			return err
		}
		l.mu.Lock()
		l.spares = slices.Delete(l.spares, 0, 1)
		l.mu.Unlock()
	}
}

// shed gives up recycled space, the least useful first, until ahead is within a limit.
func (l *Log) shed(limit int64) error {
	over := func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.ahead() > limit
	}
	l.recycleMu.Lock()
	defer l.recycleMu.Unlock()
	if err := l.dropSpares(limit); err != nil || !over() {
		return err
	}
	if err := l.dropMoved(); err != nil {
		return err
	}
	if err := l.giveBack(false); err != nil || !over() {
		return err
	}
	return l.giveBack(true)
}

// dropMoved opens a spare that has been renamed, so that it can be erased. There is one
// only after openSegment has failed.
func (l *Log) dropMoved() error {
	l.mu.Lock()
	moved, active := l.moved != nil, l.active
	l.mu.Unlock()
	if !moved {
		return nil
	}
	_, err := l.openNext(active)
	return err
}

// rest gives up what only fast appends need.
func (l *Log) rest() {
	l.pace.slow()
	err := l.shed(0)
	l.mu.Lock()
	huge, failed := l.hasHugePagesAhead(), l.refusal != nil
	l.mu.Unlock()
	if huge {
		l.cool()
	}
	if err != nil && !failed {
		l.restTimer.Reset(restAfter)
	}
}

// removeSpareDir is for when no segment has old bytes any more, even on the disk.
func (l *Log) removeSpareDir() error {
	if err := vfs.RemoveOffsets(l.fs, l.spareDir(), func(int64) bool { return true }); err != nil {
		return err
	}
	return vfs.RemoveIfEmpty(l.fs, l.spareDir())
}
