package commitlog

import (
	"fmt"
	"slices"

	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/vfs"
)

// shelf is the list of the log's files, and the account of their disk space.
type shelf struct {
	*Log

	// Guarded by Log.mu.
	starts      []int64         // of the segments and packed files in use, in order
	short       map[int64]int64 // the disk space of the full segments that take less than their size
	closedBytes int64           // the disk space of all files below the active one
}

// Segments returns the log offsets at which the segments start, in order.
func (l *Log) Segments() []int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.shelf.starts)
}

// Remove deletes the segment that starts at a log offset, wherever it stands in
// the log. Records after it must be durable, so the newest cannot go.
func (l *Log) Remove(start int64) error {
	if !l.isClosed() {
		if err := l.watchman.check(); err != nil {
			return err
		}
	}
	return l.shelf.remove(start, l.delete)
}

// disposal takes a file away.
type disposal = func(path string) error

func (l *Log) delete(path string) error { return vfs.IgnoreMissing(l.fs.Remove(path)) }

// remove takes a segment out of the log before its file goes, so that nobody misses it.
func (sh *shelf) remove(start int64, dispose disposal) error {
	if err := sh.unlist(start); err != nil {
		return err
	}
	var err error
	if p := sh.packs.at(start); p != nil {
		err = sh.packs.remove(p)
	} else {
		err = sh.removeFile(start, dispose)
	}
	if err != nil {
		sh.mu.Lock()
		defer sh.mu.Unlock()
		i, _ := slices.BinarySearch(sh.starts, start)
		sh.starts = slices.Insert(sh.starts, i, start)
	}
	return err
}

func (sh *shelf) unlist(start int64) error {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	i, found := slices.BinarySearch(sh.starts, start)
	switch {
	case sh.refusal != nil:
		return sh.refusal
	case !found:
		return fmt.Errorf("%w: no segment starts at log offset %d", errs.ErrNotFound, start)
	case sh.fileAt(start).To >= sh.durable.Load():
		return fmt.Errorf("%w: no durable record follows the segment at log offset %d", errs.ErrInvalid, start)
	}
	sh.starts = slices.Delete(sh.starts, i, i+1)
	return nil
}

func (sh *shelf) removeFile(start int64, dispose disposal) error {
	if err := sh.views.Without(start, dispose); err != nil {
		return err
	}
	sh.mu.Lock()
	defer sh.mu.Unlock()
	sh.closedBytes -= sh.bytesOf(start)
	delete(sh.short, start)
	return nil
}

// noteClosed is called with Log.mu held, as are the next two.
func (sh *shelf) noteClosed(start, bytes int64) {
	sh.closedBytes += bytes
	if bytes < sh.segmentSize {
		sh.short[start] = bytes
	}
}

func (sh *shelf) bytesOf(start int64) int64 {
	if bytes, isShort := sh.short[start]; isShort {
		return bytes
	}
	return sh.segmentSize
}

func (sh *shelf) fileAt(start int64) backstage.File {
	if p := sh.packs.at(start); p != nil {
		return backstage.File{From: p.From, To: p.To, Bytes: vfs.WholeBlocks(p.size), Packed: true, Compressed: p.Compressed}
	}
	return backstage.File{From: start, To: start + sh.segmentSize, Bytes: sh.bytesOf(start)}
}

func (sh *shelf) files() []backstage.File {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	files := make([]backstage.File, len(sh.starts))
	for i, start := range sh.starts {
		files[i] = sh.fileAt(start)
	}
	return files
}

// fileFrom returns the start of the first file that ends beyond a log offset, and its pack if
// it is one.
func (sh *shelf) fileFrom(logOffset int64) (start int64, p *pack, ok bool) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if p := sh.packs.at(logOffset); p != nil {
		return p.From, p, true
	}
	i, _ := slices.BinarySearch(sh.starts, sh.segmentOf(logOffset))
	if i == len(sh.starts) {
		return 0, nil, false
	}
	return sh.starts[i], sh.packs.at(sh.starts[i]), true
}

func (sh *shelf) space() (filled, reserved int64) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	used := sh.End() % sh.segmentSize
	if sh.active != nil && !sh.active.recycled {
		reserved = max(sh.active.bytes(sh.segmentSize)-used, 0)
	}
	if sh.next != nil && !sh.next.recycled {
		reserved += sh.next.bytes(sh.segmentSize)
	}
	return sh.closedBytes + used, reserved
}

// lists reports whether the log has a file for a log offset.
func (sh *shelf) lists(logOffset int64) bool {
	start, _, ok := sh.fileFrom(logOffset)
	return ok && start <= logOffset
}

func (sh *shelf) pathOf(start int64) string {
	if p := sh.packs.at(start); p != nil {
		return sh.packs.path(p.String())
	}
	return sh.segmentPath(start)
}
