package commitlog

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"io/fs"
	"iter"
	"math"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/vfs"
)

const scanBuffer = 256 << 10

// Scan yields the checked records from one log offset, at which a record or a
// segment must start, up to another. For the whole log, go from Status().First to
// End(). A record is valid only until the next is asked for.
//
// Damaged bytes and missing segments yield a *CorruptError with their extent, and
// the scan goes on with the next intact record. Any other error ends it.
func (l *Log) Scan(from, to int64) iter.Seq2[codec.Raw, error] {
	return func(yield func(codec.Raw, error) bool) {
		to := min(to, l.End())
		if err := l.readyToScan(to); err != nil {
			yield(codec.Raw{}, err)
			return
		}
		s := scanner{log: l, trust: l.trust, strict: !l.opts.AllowGaps}
		s.scan(from, to, yield)
	}
}

func (l *Log) readyToScan(to int64) error {
	switch {
	case l.isClosed():
		return errs.ErrClosed
	case to > l.written.Load():
		return l.flusher.writeOut()
	}
	return nil
}

func (l *Log) isClosed() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.closed
}

// trust is what tells a record from a body that imitates one, when a scan has
// lost its place.
type trust struct {
	origin     uint32 // of the log's sealed records; 0 if none is known
	sealedFrom int64  // the log offset from which every record is sealed
}

// learn takes note of a record that is known to be one.
func (t *trust) learn(raw codec.Raw, at int64) {
	sealed := raw.Sealed()
	switch {
	case sealed && (t.origin == 0 || at < t.sealedFrom):
		t.origin, t.sealedFrom = raw.Stamp().Origin, at
	case !sealed && at >= t.sealedFrom:
		t.sealedFrom = math.MaxInt64
	}
}

// scanner reads with a buffer, not a mapping, so that a long scan adds nothing
// to the resident set and evicts no reader's view.
type scanner struct {
	log *Log
	trust
	strict     bool // a missing segment is damage
	listBlanks bool
	blanks     []int64

	file         vfs.File
	start, limit int64 // of the segment, and of what is wanted from it
	buf          []byte
	bufAt        int64
	ahead        int64 // how much to read at a time, if not scanBuffer
}

func (s *scanner) scan(from, to int64, yield func(codec.Raw, error) bool) {
	for at := max(from, 0); at < to; {
		start, pack, ok := s.log.shelf.fileFrom(at)
		if !ok {
			start = to
		}
		if !s.missing(at, min(start, to), yield) || start >= to {
			return
		}
		at = max(at, start)
		more, err := s.scanAny(start, pack, at, to, yield)
		if errors.Is(err, fs.ErrNotExist) {
			if s.log.packs.hasReplaced(pack, at) {
				continue
			}
			more, err = s.missing(at, s.limit, yield), nil
		}
		if more && err != nil {
			yield(codec.Raw{}, err)
		}
		if !more || err != nil {
			return
		}
		at = s.limit
	}
}

// scanAny scans a pack, or if that is nil the segment at start.
func (s *scanner) scanAny(start int64, p *pack, from, to int64, yield func(codec.Raw, error) bool) (more bool, err error) {
	if p != nil {
		s.limit = min(to, p.To)
		return s.scanPack(p, from, yield)
	}
	s.start, s.limit = start, min(to, start+s.log.segmentSize)
	return s.scanFile(from, yield)
}

func (s *scanner) missing(from, to int64, yield func(codec.Raw, error) bool) (more bool) {
	if from >= to || !s.strict {
		return true
	}
	return yield(codec.Raw{}, s.log.DamageAt(from, to-from, "the segment is missing"))
}

func (s *scanner) scanFile(at int64, yield func(codec.Raw, error) bool) (more bool, err error) {
	s.file, err = s.log.fs.Open(s.log.segmentPath(s.start), vfs.Read)
	if err != nil {
		return true, err
	}
	defer func() { err = errors.Join(err, s.file.Close()) }()
	s.buf = s.buf[:0]
	for at < s.limit {
		raw, err := s.log.recordAt(at, s.limit, s.read)
		if err == nil {
			s.learn(raw, at)
			at += int64(len(raw.Bytes()))
			if !yield(raw, nil) {
				return false, nil
			}
			continue
		}
		damage, ok := errors.AsType[*CorruptError](err)
		if !ok {
			return true, err
		}
		blank, err := s.isBlank(at)
		if blank && s.listBlanks {
			s.blanks = append(s.blanks, at)
		}
		if blank || err != nil {
			return true, err
		}
		// If the record's lengths agree, only its contents are damaged.
		if damage.Length == 0 {
			next, err := s.findRecord(at + 1)
			if err != nil {
				return true, err
			}
			damage.Length = next - at
		}
		at += damage.Length
		if !yield(codec.Raw{}, damage) {
			return false, nil
		}
	}
	return true, nil
}

// read returns n bytes, which are zeros past the file's end.
func (s *scanner) read(at int64, n int) ([]byte, error) {
	if at < s.bufAt || at+int64(n) > s.bufAt+int64(len(s.buf)) {
		size := max(n, int(min(cmp.Or(s.ahead, scanBuffer), s.limit-at)))
		if size > cap(s.buf) {
			s.buf = make([]byte, size)
		}
		s.buf, s.bufAt = s.buf[:size], at
		if err := vfs.ReadPadded(s.file, s.buf, at-s.start); err != nil {
			return nil, err
		}
	}
	return s.buf[at-s.bufAt:][:n], nil
}

func (s *scanner) isBlank(at int64) (bool, error) {
	b, err := s.read(at, BlankSize)
	if err != nil {
		return false, err
	}
	left := uint64(s.start + s.log.segmentSize - at)
	return binary.BigEndian.Uint64(b) == left<<32|uint64(codec.MagicBlank), nil
}

// magicPrefix is what both versions' magic numbers begin with.
var magicPrefix = binary.BigEndian.AppendUint32(nil, codec.MagicV1)[:3]

// findRecord returns where the first true record from at on starts, or s.limit.
// It does not look for a blank, which any body could imitate.
func (s *scanner) findRecord(at int64) (int64, error) {
	dataEnd, err := s.file.DataEnd()
	if err != nil {
		return 0, err
	}
	for limit := min(s.limit, s.start+dataEnd); ; at++ {
		at, err = s.findHeader(at, limit)
		if err != nil || at == limit {
			return s.limit, err
		}
		if found, err := s.isTrueRecord(at); found || err != nil {
			return at, err
		}
	}
}

// findHeader returns the first log offset from at on that has a record's magic number
// and names itself as that record's place, or limit.
func (s *scanner) findHeader(at, limit int64) (int64, error) {
	const enough, window = record.AtLogOffset + 8, 16 << 10
	for at+BlankSize < limit {
		b, err := s.read(at, int(min(window, limit-at)))
		if err != nil {
			return 0, err
		}
		i := bytes.Index(b[record.AtMagic:], magicPrefix)
		if i < 0 {
			at += int64(len(b) - BlankSize + 1)
			continue
		}
		at += int64(i)
		b, err = s.read(at, enough)
		if err != nil {
			return 0, err
		}
		if int64(binary.BigEndian.Uint64(b[record.AtLogOffset:])) == at {
			return at, nil
		}
		at++
	}
	return limit, nil
}

func (s *scanner) isTrueRecord(at int64) (bool, error) {
	raw, err := s.log.recordAt(at, s.limit, s.read)
	switch {
	case errors.Is(err, errs.ErrCorrupt):
		return false, nil
	case err != nil:
		return false, err
	case raw.Sealed() && s.origin != 0:
		return raw.Stamp().Origin == s.origin, nil
	case !raw.Sealed() && at >= s.sealedFrom:
		return false, nil
	}
	return s.startsChain(at)
}

// startsChain is the test for records that carry no known origin. An imitation
// is soon followed by the rest of the record that holds it; a true record by
// more records, a blank or zeros.
func (s *scanner) startsChain(at int64) (bool, error) {
	const links = 8
	for range links {
		if blank, err := s.isBlank(at); blank || err != nil || at >= s.limit {
			return err == nil, err
		}
		header, err := s.read(at, codec.HeaderSize)
		if err != nil {
			return false, err
		}
		size, err := codec.PeekSize(header)
		if errors.Is(err, errs.ErrCorrupt) {
			return lastNonZero(header) < 0, nil
		}
		at += int64(size)
	}
	return true, nil
}

// lastNonZero returns the index of b's last byte that is not zero, or -1.
func lastNonZero(b []byte) int {
	if bytes.Count(b, []byte{0}) == len(b) { // much the fastest way through zeros
		return -1
	}
	return len(bytes.TrimRight(b, "\x00")) - 1
}
