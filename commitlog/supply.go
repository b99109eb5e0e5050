package commitlog

import (
	"errors"

	"github.com/millrace/millrace/internal/vfs"
)

// namesAhead is how many segments get their names at a time.
const namesAhead = 16

// supply is where new segments come from.
//
// A segment's name is durable before any record is in it. Otherwise a power cut could
// take a segment from between two others, which recovery would put down to retention.
// But a directory's sync waits behind the flush under way, for longer than fast appends
// have room. So they get empty files made ahead, many to a sync, on the side.
type supply struct {
	createdTo int64 // the log offset below which such files exist; the preparer's own

	// Guarded by Log.mu.
	namedTo int64 // and below which their names are durable
	naming  bool
}

// nameAhead is only for speed, so it leaves an error for openSegment to meet again.
func (l *Log) nameAhead(active *segment) {
	goal := active.start + (1+namesAhead)*l.segmentSize
	l.mu.Lock()
	fast := l.hugePages || len(l.spares) > 0
	due := fast && !l.naming && l.namedTo < goal-namesAhead/2*l.segmentSize
	l.mu.Unlock()
	if !due {
		return
	}
	for l.createdTo = max(l.createdTo, active.start+l.segmentSize); l.createdTo < goal; l.createdTo += l.segmentSize {
		if vfs.With(l.fs, l.segmentPath(l.createdTo), vfs.Create, func(vfs.File) error { return nil }) != nil {
			return
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.naming = true
	l.background.Go(func() { l.syncNames(goal) })
}

func (l *Log) syncNames(upTo int64) {
	err := l.fs.SyncDir(l.segmentDir())
	l.mu.Lock()
	defer l.mu.Unlock()
	l.naming = false
	if err == nil {
		l.namedTo = upTo
	}
}

// removeNamesAhead deletes the files that follow the active segment.
func (l *Log) removeNamesAhead() (err error) {
	for start := l.active.start + l.segmentSize; start < l.createdTo; start += l.segmentSize {
		err = errors.Join(err, vfs.IgnoreMissing(l.fs.Remove(l.segmentPath(start))))
	}
	return err
}

// openNext returns the segment that follows prev, or nil if appends have reached it.
func (l *Log) openNext(prev *segment) (*segment, error) {
	start := prev.start + l.segmentSize
	l.mu.Lock()
	rolled, next, named := l.active != prev, l.next, start < l.namedTo
	l.mu.Unlock()
	if rolled {
		return nil, nil
	}
	if next != nil {
		return next, nil
	}
	l.createdTo = max(l.createdTo, start+l.segmentSize)
	if err := l.moveSpareTo(start); err != nil {
		return nil, err
	}
	next, err := l.openSegment(start, named)
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.adoptSpare(next)
	l.next = next
	return next, nil
}

// openSegment opens or creates a segment at its full length, and makes its name
// durable unless it is already.
func (l *Log) openSegment(start int64, named bool) (*segment, error) {
	file, err := l.fs.Open(l.segmentPath(start), vfs.Create)
	if err != nil {
		return nil, err
	}
	size, err := file.Size()
	if err == nil && size < l.segmentSize {
		err = file.Truncate(l.segmentSize)
	}
	if err == nil && !named {
		err = l.syncName(file)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	s := &segment{start: start, file: file}
	// A synchronous log does better with one write for each group. Without a
	// mapping, for whatever reason, WriteAt serves.
	if l.opts.Async {
		s.mapping, _ = file.Map(l.segmentSize)
	}
	return s, nil
}

func (l *Log) syncName(file vfs.File) error {
	// On Windows it is the file's sync that makes its name durable.
	if err := errors.Join(file.Sync(), l.fs.SyncDir(l.segmentDir())); err != nil {
		return l.fail(err)
	}
	return nil
}
