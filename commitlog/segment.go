package commitlog

import (
	"errors"
	"path/filepath"
	"sync"

	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/vfs"
)

// segment is a segment that is open for writing.
type segment struct {
	start int64
	file  vfs.File
	dense bool // all of it takes disk space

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

// bytes returns the disk space that it takes. The caller holds Log.mu.
func (s *segment) bytes(segmentSize int64) int64 {
	if s.recycled || s.dense {
		return segmentSize
	}
	return min(vfs.WholeBlocks(s.ready), segmentSize)
}
