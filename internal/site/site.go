// Package site holds what every room of an open store shares and none of them changes:
// its directory, its log and its lifetime.
package site

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// MaxListed bounds each list of damage.
const MaxListed = 10_000

// Site is fixed once the store is open.
type Site struct {
	FS        vfs.FS
	Dir       string
	Log       *commitlog.Log
	Backstage backstage.Log
	Logger    *slog.Logger // hears what no caller is there to hear
	// Ctx ends when Close begins.
	Ctx context.Context

	SegmentSize, IndexFileSize int64
	Origin                     uint32
	Async, ReadOnly            bool
	Dense                      bool // files take their whole length on the disk
	// Piped has the topics' directories that were there at Open, with a "|" in their names.
	Piped map[string]bool
	// Patience is how long a caller waits for a chore, as the log would for a flush.
	Patience time.Duration
}

// CheckOpen returns ErrClosed once Close has begun.
func (s *Site) CheckOpen() error {
	if s.Ctx.Err() != nil {
		return errs.ErrClosed
	}
	return nil
}

// CheckWritable returns why the store takes no appends, or nil.
func (s *Site) CheckWritable() error {
	if err := s.CheckOpen(); err != nil {
		return err
	}
	if s.ReadOnly {
		return errs.ErrReadOnly
	}
	return s.Log.Status().Failure
}

// SegmentOf returns the start of the segment that holds a log offset.
func (s *Site) SegmentOf(logOffset int64) int64 { return logOffset - logOffset%s.SegmentSize }

// LogBytes returns the disk space of the log, up to its end.
func (s *Site) LogBytes() int64 {
	filled, _ := s.Backstage.Space()
	return filled
}

// Covered returns the log offsets that the log has files for.
func (s *Site) Covered() (covered state.Ranges) {
	for _, f := range s.Backstage.Files() {
		covered.Add(state.Range{From: f.From, To: f.To})
	}
	return covered
}

// IsBrokers reports whether a topic is one that a broker kept for its own ends. A user's may have such a name too.
func (s *Site) IsBrokers(t *state.Topic) bool {
	sealedFrom := s.Backstage.SealedFrom()
	return t.Heritage.System || sealedFrom > 0 && t.Born <= sealedFrom && prop.IsSystemTopic(t.Name)
}

// SegmentPath returns the path of the segment that holds a log offset.
func (s *Site) SegmentPath(logOffset int64) string {
	return vfs.OffsetPath(filepath.Join(s.Dir, layout.CommitLog), s.SegmentOf(logOffset))
}

// StatePath returns the path of one of the store's own files.
func (s *Site) StatePath(name string) string { return filepath.Join(s.Dir, layout.State, name) }

// TopicDir returns the directory of a topic's indexes.
func (s *Site) TopicDir(t *state.Topic) string {
	name := t.Dir
	if !s.Piped[name] { // some file systems have no such names
		name = strings.ReplaceAll(name, "|", "!")
	}
	return filepath.Join(s.Dir, layout.ConsumeQueue, name)
}

// IndexDir returns the directory of a queue's index.
func (s *Site) IndexDir(q *state.Queue) string {
	return s.TopicDir(q.Topic) + string(filepath.Separator) + strconv.Itoa(q.ID)
}

// NewIndex returns an empty index for a queue. It does no I/O.
func (s *Site) NewIndex(q *state.Queue, first int64) *consumequeue.Queue {
	// It fails only for a size or an offset that decoding has already refused.
	index, _ := consumequeue.New(s.IndexDir(q), first, &consumequeue.Options{FileSize: s.IndexFileSize})
	if first > 0 { // a resumed one leaves a hole before its first entry, where a new one writes fillers
		mark, _ := index.Mark(0)
		index, _ = consumequeue.Resume(s.IndexDir(q), mark)
	}
	backstage.MarkOnly(index, s.Dense)
	return index
}

// Salvage returns a damaged record's bytes, unchecked, if its lengths still add up. Its
// header is then a hint of which message was lost. The zero Raw is no hint.
func (s *Site) Salvage(damage *commitlog.CorruptError) (raw codec.Raw, err error) {
	defer func() {
		if errors.Is(err, errs.ErrCorrupt) || errors.Is(err, errs.ErrOutOfRange) {
			raw, err = codec.Raw{}, nil
		}
	}()
	header := make([]byte, min(codec.HeaderSize, damage.Length))
	if _, err := s.Log.ReadAt(header, damage.LogOffset); err != nil {
		return raw, err
	}
	size, err := codec.PeekSize(header)
	if err != nil || int64(size) != damage.Length {
		return raw, err
	}
	b := make([]byte, size)
	if _, err := s.Log.ReadAt(b, damage.LogOffset); err != nil {
		return raw, err
	}
	return codec.Parse(b)
}

// SealHolds reports whether a salvaged record is in its place, and intact apart from its body.
func SealHolds(raw codec.Raw, damage *commitlog.CorruptError) bool {
	b := raw.Bytes()
	if !record.HasSealRoom(raw.Properties()) || raw.LogOffset() != damage.LogOffset {
		return false
	}
	const lengths = 3 // of the topic and the properties; a longer one merely fails
	bodyEnd := len(b) - len(raw.Properties()) - len(raw.Topic()) - lengths
	return record.HasHash(b, record.Hash(b, bodyEnd-len(raw.Fields().Body), bodyEnd))
}
