package commitlog

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/record"
)

// BlankSize is what every segment keeps free for its blank record. An append may
// take all the rest.
const BlankSize = 8

// Append adds one or more encoded records to the log, in one segment, whole or
// not at all, and returns the log offset of the first. Unless the log is Async
// it waits until they are durable. If only that wait fails, the offset is valid;
// otherwise an error comes with the offset -1.
//
// It seals the records in place, and does not keep them.
func (l *Log) Append(ctx context.Context, records []byte) (int64, error) {
	if err := cmp.Or(ctx.Err(), checkBodies(records)); err != nil {
		return -1, err
	}
	for {
		start, ok, err := l.TryAppend(records)
		switch {
		case ok && l.opts.Async:
			return start, nil
		case ok:
			return start, l.Wait(ctx, start+int64(len(records)))
		case err == nil:
			err = l.Reserve(ctx, len(records))
		}
		if err != nil {
			return -1, err
		}
	}
}

// checkBodies refuses a record that no reader would take, which at the log's end
// would pass for a torn tail. Sealing finds any other fault.
func checkBodies(records []byte) error {
	for at := 0; at < len(records); {
		raw, err := codec.Parse(records[at:])
		if err != nil {
			return notARecord(int64(at), err)
		}
		if f := raw.Fields(); crc32.ChecksumIEEE(f.Body)&math.MaxInt32 != f.BodyCRC {
			return fmt.Errorf("%w: the body of the record at byte %d of the append does not match its CRC", errs.ErrInvalid, at)
		}
		at += len(raw.Bytes())
	}
	return nil
}

func notARecord(at int64, cause error) error {
	return fmt.Errorf("%w: byte %d of the append starts no record: %s", errs.ErrInvalid, at, errs.Reason(cause))
}

// TryAppend is the part of Append that never waits, for a caller who holds a
// lock of its own and answers for the bodies' CRCs. If there is no room yet it
// returns false and no error: call [Log.Reserve] and try again. Unless the log is
// Async, the records stay in this process until [Log.Wait] or [Log.StartFlush] is called.
func (l *Log) TryAppend(records []byte) (start int64, ok bool, err error) {
	l.appendMu.Lock()
	defer l.appendMu.Unlock()
	return l.tryAppend(records)
}

// tryAppend is called with appendMu held.
func (l *Log) tryAppend(records []byte) (start int64, ok bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	size := int64(len(records))
	stamp, ok, err := l.place(size)
	if !ok {
		return 0, false, err
	}
	if err := seal(records, codec.Stamp(stamp)); err != nil {
		return 0, false, err
	}
	l.sealed = records
	err = l.put(size, &l.sealed, stamp)
	l.sealed = nil
	if err != nil {
		return 0, false, err
	}
	return stamp.LogOffset, true, nil
}

// tryFill is tryAppend for records that f writes where they are to stay.
//
// Below clearTo it needs nothing but the mapping, and so leaves l.mu alone. A fast
// appender would otherwise hold that nearly all the time, and starve the preparer.
func (l *Log) tryFill(size int64, f backstage.Filler) (start int64, ok bool, err error) {
	start = l.End()
	end := start + size
	if end >= l.clearTo.Load() {
		return l.tryFillLocked(size, f)
	}
	l.filling = filling{f, record.Stamp{LogOffset: start, Origin: l.trust.origin, Durable: l.durable.Load()}}
	if !l.active.mapping.Fill(start-l.active.start, int(size), &l.filling) {
		return l.tryFillLocked(size, f)
	}
	l.end.Store(end)
	// Whoever has lowered clearTo meanwhile has either seen the new end, or is seen here.
	if end >= l.clearTo.Load() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.noteEnd(end)
	}
	return start, true, nil
}

func (l *Log) tryFillLocked(size int64, f backstage.Filler) (start int64, ok bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	stamp, ok, err := l.place(size)
	if !ok {
		return 0, false, err
	}
	if err := l.put(size, f, stamp); err != nil {
		return 0, false, err
	}
	return stamp.LogOffset, true, nil
}

// place returns the stamp of an append's first record, if there is room for it.
func (l *Log) place(size int64) (stamp record.Stamp, ok bool, err error) {
	if err := l.checkAppend(size); err != nil {
		return stamp, false, err
	}
	start, rolls := l.End(), l.mustRoll(size)
	if !l.hasRoom(size, rolls) {
		return stamp, false, nil
	}
	if rolls {
		start = l.next.start
	}
	return record.Stamp{LogOffset: start, Origin: l.trust.origin, Durable: l.durable.Load()}, true, nil
}

// put makes an append that has its place.
func (l *Log) put(size int64, f backstage.Filler, stamp record.Stamp) (err error) {
	if stamp.LogOffset >= l.active.start+l.segmentSize {
		err = l.roll()
	}
	if err == nil {
		err = l.write(int(size), f, stamp)
	}
	if err != nil {
		l.askFlush()
		return l.failLocked(err)
	}
	end := stamp.LogOffset + size
	l.end.Store(end)
	l.appends++
	l.noteEnd(end)
	return nil
}

// noteEnd wakes those whom an append has given work, and sets clearTo anew.
func (l *Log) noteEnd(end int64) {
	if end >= l.prepareAt {
		l.askPrepare()
	}
	if end >= l.flushAt {
		l.scheduleFlush(end)
	}
	if s := l.active; s.mapping != nil && !s.faulted && !l.rollDue && l.refusal == nil {
		l.clearTo.Store(min(s.start+s.ready-BlankSize, l.prepareAt, l.flushAt))
	}
}

// divert sends the next append by way of l.mu. Whoever changes something that clearTo
// depends on, in a way that could lower it, calls this before reading the log's end.
func (l *Log) divert() { l.clearTo.Store(0) }

// Roll makes the next append start a new segment, so that the present one can
// be removed once that append is durable.
func (l *Log) Roll() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.divert()
	l.rollDue = l.active != nil && l.End() > l.active.start
}

func (l *Log) checkAppend(size int64) error {
	switch {
	case l.refusal != nil:
		return l.refusal
	case size <= 0:
		return fmt.Errorf("%w: an append needs a record", errs.ErrInvalid)
	case size+BlankSize > l.segmentSize:
		return fmt.Errorf("%w: the append takes %d bytes, and a segment holds %d", errs.ErrTooLarge, size, l.segmentSize-BlankSize)
	}
	return nil
}

func (l *Log) mustRoll(size int64) bool {
	return l.rollDue || l.End()+size+BlankSize > l.active.start+l.segmentSize
}

func (l *Log) hasRoom(size int64, rolls bool) bool {
	s := l.active
	free := s.start + s.ready - l.End() - BlankSize
	if len(s.staged) > maxStaged {
		return false
	}
	if !rolls {
		return size <= free
	}
	return free >= 0 && !s.stale && l.next != nil && size+BlankSize <= l.next.ready && len(l.retired) < maxRetired
}

func seal(records []byte, stamp codec.Stamp) error {
	start := stamp.LogOffset
	for len(records) > 0 {
		raw, err := codec.Parse(records)
		if err != nil {
			return notARecord(stamp.LogOffset-start, err)
		}
		size := len(raw.Bytes())
		records = records[size:]
		stamp.More = len(records) > 0
		if err := raw.Seal(stamp); err != nil {
			return err
		}
		stamp.LogOffset += int64(size)
	}
	return nil
}

// roll ends the active segment with a blank, and moves on to the next.
func (l *Log) roll() error {
	end := l.End()
	blank := make(finished, BlankSize)
	binary.BigEndian.PutUint32(blank, uint32(l.next.start-end))
	binary.BigEndian.PutUint32(blank[4:], codec.MagicBlank)
	if err := l.write(BlankSize, &blank, record.Stamp{LogOffset: end}); err != nil {
		return err
	}
	if l.active.mapping != nil {
		l.noteRemnant(l.active, end-l.active.start)
	}
	l.retired = append(l.retired, l.active)
	l.active, l.next, l.rollDue = l.next, nil, false
	l.starts = append(l.starts, l.active.start)
	l.askPrepare()
	l.flushRetired()
	return nil
}

// write has f fill n bytes of the active segment, or of the next group's write.
func (l *Log) write(n int, f backstage.Filler, stamp record.Stamp) error {
	s := l.active
	pos := stamp.LogOffset - s.start
	if !l.opts.Async {
		staged := len(s.staged)
		if staged == 0 {
			s.stagedAt = pos
		}
		s.staged = slices.Grow(s.staged, n)[:staged+n]
		f.Fill(s.staged[staged:], stamp)
		return nil
	}
	if s.mapping != nil && !s.faulted {
		l.filling = filling{f, stamp}
		if s.mapping.Fill(pos, n, &l.filling) {
			return nil
		}
		s.faulted = true // WriteAt will succeed, or name the cause
		l.divert()
	}
	p := slices.Grow(l.scratch[:0], n)[:n]
	if n <= maxStaged {
		l.scratch = p
	}
	f.Fill(p, stamp)
	_, err := s.file.WriteAt(p, pos)
	return err
}

// appender is the state of whoever is appending.
type appender struct {
	// appendMu is held for each append, and to keep appends out. It is taken before
	// Log.mu. A store puts its own append lock here, which saves it taking two.
	appendMu sync.Locker
	clearTo  atomic.Int64 // an append that ends below it has room, and wakes nobody

	// Kept here so that an append allocates nothing; guarded by appendMu.
	sealed  finished
	filling filling
	scratch []byte
}

// finished is bytes that need only be copied.
type finished []byte

func (b *finished) Fill(dst []byte, _ record.Stamp) { copy(dst, *b) }

// filling is a Filler with its stamp, as a mapping takes it.
type filling struct {
	filler backstage.Filler
	stamp  record.Stamp
}

func (f *filling) Fill(dst []byte) { f.filler.Fill(dst, f.stamp) }
