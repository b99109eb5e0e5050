package commitlog

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/vfs"
)

// CorruptError names damaged bytes. It matches ErrCorrupt.
type CorruptError struct {
	File   string
	Offset int64 // in the file, in bytes
	Length int64 // in bytes of the log, of which a packed file has only some; 0 if unknown
	// LogOffset is the same place in the log, or -1 if the file is no segment.
	LogOffset int64
	Reason    string
}

// Error names the file, the offset and the reason.
func (e *CorruptError) Error() string {
	return fmt.Sprintf("%v: %s at byte %d: %s", errs.ErrCorrupt, e.File, e.Offset, e.Reason)
}

// Unwrap returns ErrCorrupt.
func (e *CorruptError) Unwrap() error { return errs.ErrCorrupt }

// DamageAt returns the error for damage that a caller has found in bytes from
// [Log.ReadAt].
func (l *Log) DamageAt(logOffset, length int64, reason string) *CorruptError {
	if p := l.packs.at(logOffset); p != nil {
		damage := &CorruptError{File: l.packs.path(p.String()), Length: length, LogOffset: logOffset, Reason: reason}
		if table := p.table.Load(); table != nil {
			damage.Offset = table.Position(table.Find(logOffset))
		}
		return damage
	}
	start := l.segmentOf(max(logOffset, 0))
	return &CorruptError{File: l.segmentPath(start), Offset: logOffset - start, Length: length, LogOffset: logOffset, Reason: reason}
}

// Read returns the checked record at a log offset, in memory of its own. If no
// intact record starts there, the error is a *CorruptError.
func (l *Log) Read(logOffset int64) (codec.Raw, error) {
	return l.recordAt(logOffset, l.End(), l.readNew)
}

func (l *Log) readNew(at int64, n int) ([]byte, error) {
	p := make([]byte, n)
	_, err := l.ReadAt(p, at)
	return p, err
}

// recordAt reads and checks a record that must end by limit.
func (l *Log) recordAt(at, limit int64, read func(at int64, n int) ([]byte, error)) (codec.Raw, error) {
	if at < 0 || at >= limit {
		return codec.Raw{}, l.outOfRange(at, 1)
	}
	left := min(limit, l.segmentOf(at)+l.segmentSize) - at
	header, err := read(at, int(min(codec.HeaderSize, left)))
	if err != nil {
		return codec.Raw{}, err
	}
	size, err := codec.PeekSize(header)
	if err != nil {
		return codec.Raw{}, l.DamageAt(at, 0, errs.Reason(err))
	}
	if int64(size) > left {
		return codec.Raw{}, l.DamageAt(at, 0, fmt.Sprintf("size %d exceeds the %d bytes left", size, left))
	}
	// Before allocating much, see that there is anything there. Every record
	// has its topic or a property in its last three bytes.
	if size > scanBuffer {
		last, err := read(at+int64(size)-3, 3)
		if err != nil {
			return codec.Raw{}, err
		}
		if last[0]|last[1]|last[2] == 0 {
			return codec.Raw{}, l.DamageAt(at, 0, fmt.Sprintf("size %d leads into zeros", size))
		}
	}
	b, err := read(at, size)
	if err != nil {
		return codec.Raw{}, err
	}
	return l.check(b, at)
}

// check sees that b is the intact record of a log offset.
func (l *Log) check(b []byte, at int64) (codec.Raw, error) {
	size := len(b)
	raw, err := codec.Parse(b)
	if err != nil {
		return codec.Raw{}, l.DamageAt(at, 0, errs.Reason(err))
	}
	if err := raw.Check(); err != nil {
		return codec.Raw{}, l.DamageAt(at, int64(size), errs.Reason(err))
	}
	if raw.LogOffset() != at {
		return codec.Raw{}, l.DamageAt(at, int64(size), fmt.Sprintf("the record belongs at log offset %d", raw.LogOffset()))
	}
	return raw, nil
}

// ReadAt fills p with the log's bytes, unchecked, from within one segment. If
// that is missing or cut short, the error is a *CorruptError.
func (l *Log) ReadAt(p []byte, logOffset int64) (int, error) {
	start, size := l.segmentOf(logOffset), int64(len(p))
	if logOffset < 0 || logOffset > min(l.End(), start+l.segmentSize)-size {
		return 0, l.outOfRange(logOffset, size)
	}
	if logOffset+size > l.written.Load() {
		if err := l.flusher.writeOut(); err != nil {
			return 0, err
		}
	}
	err := l.readFile(p, logOffset)
	switch {
	case err == nil:
		return len(p), nil
	case errors.Is(err, fs.ErrNotExist) && l.opts.ReadOnly && l.shelf.lists(logOffset):
		err = fmt.Errorf("%w: the writer has removed %s since this read-only log was opened", errs.ErrOutOfRange, l.segmentPath(start))
	case errors.Is(err, fs.ErrNotExist):
		err = l.DamageAt(logOffset, size, "the segment is missing")
	case errors.Is(err, vfs.ErrFault):
		err = l.DamageAt(logOffset, size, err.Error())
	}
	return 0, err
}

// readFile reads from whichever file stands for a log offset, which may change meanwhile.
func (l *Log) readFile(p []byte, logOffset int64) (err error) {
	for {
		pack := l.packs.at(logOffset)
		if start := l.segmentOf(logOffset); pack == nil {
			err = l.views.ReadAt(start, p, logOffset-start, l.warmth.covers(logOffset))
		} else {
			err = l.packs.readAt(pack, p, logOffset)
		}
		if err == nil || !errors.Is(err, fs.ErrNotExist) || !l.packs.hasReplaced(pack, logOffset) {
			return err
		}
	}
}

func (l *Log) outOfRange(logOffset, size int64) error {
	return fmt.Errorf("%w: %d bytes at log offset %d are not within a segment of a log that ends at %d", errs.ErrOutOfRange, size, logOffset, l.End())
}
