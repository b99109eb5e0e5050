package commitlog

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/vfs"
)

// segment is a segment that is open for writing.
type segment struct {
	start int64
	file  vfs.File

	// Guarded by Log.mu.
	ready             int64  // the position up to which a write cannot run out of space
	staged            []byte // appended, and not yet written
	stagedAt          int64
	faulted           bool  // the mapping is not to be used again
	hugeTo, hugeBytes int64 // where its huge pages end, and how much of it they make up
	recycled          bool  // its file was a spare, and so has all its blocks
	stale             bool  // from ready on it may hold the spare's old bytes

	renamed bool // the name may be durable for another file; the flusher's own once appends begin

	// The preparer holds life while it works on the segment, so that a roll in
	// the meantime cannot have it closed under its hands.
	life    sync.Mutex
	mapping vfs.Mapping // nil where WriteAt is used
	closed  bool
}

func (l *Log) segmentDir() string             { return filepath.Join(l.dir, layout.CommitLog) }
func (l *Log) segmentPath(start int64) string { return vfs.OffsetPath(l.segmentDir(), start) }
func (l *Log) segmentOf(logOffset int64) int64 {
	return logOffset - logOffset%l.segmentSize
}

// withdraw takes back the room from a position on. The caller holds Log.mu.
func (s *segment) withdraw(from int64) {
	s.ready, s.hugeTo = from, 0
	s.hugeBytes = min(s.hugeBytes, from)
}

func (s *segment) unmap() (err error) {
	s.life.Lock()
	defer s.life.Unlock()
	if s.mapping != nil {
		err, s.mapping = s.mapping.Close(), nil
	}
	return err
}

func (s *segment) close() error {
	err := s.unmap()
	s.life.Lock()
	defer s.life.Unlock()
	if s.closed {
		return err
	}
	s.closed = true
	return errors.Join(err, s.file.Close())
}

// Segments returns the log offsets at which the segments start, in order.
func (l *Log) Segments() []int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.starts)
}

// Remove deletes the segment that starts at a log offset, wherever it stands in
// the log. Records after it must be durable, so the newest cannot go.
func (l *Log) Remove(start int64) error {
	return l.remove(start, func(path string) error { return vfs.IgnoreMissing(l.fs.Remove(path)) })
}

// remove takes a segment out of the log, once dispose has taken its file away.
func (l *Log) remove(start int64, dispose func(path string) error) error {
	l.mu.Lock()
	refusal := l.refusal
	_, found := slices.BinarySearch(l.starts, start)
	l.mu.Unlock()
	switch {
	case refusal != nil:
		return refusal
	case !found:
		return fmt.Errorf("%w: no segment starts at log offset %d", errs.ErrNotFound, start)
	case start+l.segmentSize >= l.durable.Load():
		return fmt.Errorf("%w: no durable record follows the segment at log offset %d", errs.ErrInvalid, start)
	}
	if err := l.views.Without(start, dispose); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if i, found := slices.BinarySearch(l.starts, start); found {
		l.starts = slices.Delete(l.starts, i, i+1)
	}
	return nil
}
