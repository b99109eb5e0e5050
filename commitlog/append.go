package commitlog

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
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
	return l.appender.tryAppend(records)
}

// appender is the state of whoever is appending.
type appender struct {
	*Log

	clearTo atomic.Int64 // an append that ends below it has room, and wakes nobody

	// Kept here so that an append allocates nothing; guarded by appendMu.
	sealed  finished
	filling filling
	scratch []byte
}

// tryAppend is called with appendMu held.
func (a *appender) tryAppend(records []byte) (start int64, ok bool, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	size := int64(len(records))
	stamp, ok, err := a.place(size)
	if !ok {
		return 0, false, err
	}
	if err := seal(records, codec.Stamp(stamp)); err != nil {
		return 0, false, err
	}
	a.sealed = records
	err = a.put(size, &a.sealed, stamp)
	a.sealed = nil
	if err != nil {
		return 0, false, err
	}
	return stamp.LogOffset, true, nil
}

// tryFill is tryAppend for records that f writes where they are to stay.
//
// Below clearTo it needs nothing but the mapping, and so leaves Log.mu alone. A fast
// appender would otherwise hold that nearly all the time, and starve the preparer.
func (a *appender) tryFill(size int64, f backstage.Filler) (start int64, ok bool, err error) {
	start = a.End()
	end := start + size
	if end >= a.clearTo.Load() {
		return a.tryFillLocked(size, f)
	}
	a.filling = filling{f, record.Stamp{LogOffset: start, Origin: a.trust.origin, Durable: a.durable.Load()}}
	if !a.active.mapping.Fill(start-a.active.start, int(size), &a.filling) {
		return a.tryFillLocked(size, f)
	}
	a.end.Store(end)
	// Whoever has lowered clearTo meanwhile has either seen the new end, or is seen here.
	if end >= a.clearTo.Load() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.noteEnd(end)
	}
	return start, true, nil
}

func (a *appender) tryFillLocked(size int64, f backstage.Filler) (start int64, ok bool, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	stamp, ok, err := a.place(size)
	if !ok {
		return 0, false, err
	}
	if err := a.put(size, f, stamp); err != nil {
		return 0, false, err
	}
	return stamp.LogOffset, true, nil
}

// place returns the stamp of an append's first record, if there is room for it.
func (a *appender) place(size int64) (stamp record.Stamp, ok bool, err error) {
	if err := a.checkAppend(size); err != nil {
		return stamp, false, err
	}
	start, rolls := a.End(), a.mustRoll(size)
	if !a.hasRoom(size, rolls) {
		return stamp, false, nil
	}
	if rolls {
		start = a.next.start
	}
	return record.Stamp{LogOffset: start, Origin: a.trust.origin, Durable: a.durable.Load()}, true, nil
}

// put makes an append that has its place.
func (a *appender) put(size int64, f backstage.Filler, stamp record.Stamp) (err error) {
	if stamp.LogOffset >= a.active.start+a.segmentSize {
		err = a.roll()
	}
	if err == nil {
		err = a.write(int(size), f, stamp)
	}
	if err != nil {
		a.flusher.ask()
		return a.failLocked(err)
	}
	end := stamp.LogOffset + size
	a.end.Store(end)
	a.flusher.appends++
	a.noteEnd(end)
	return nil
}

// noteEnd wakes those whom an append has given work, and sets clearTo anew.
func (a *appender) noteEnd(end int64) {
	if end >= a.preparer.prepareAt {
		a.preparer.ask()
	}
	if end >= a.flusher.flushAt {
		a.flusher.scheduleFlush(end)
	}
	if s := a.active; s.mapping != nil && !s.faulted && !a.rollDue && a.refusal == nil {
		a.clearTo.Store(min(s.start+s.ready-BlankSize, a.preparer.prepareAt, a.flusher.flushAt))
	}
}

// divert sends the next append by way of Log.mu. Whoever changes something that clearTo
// depends on, in a way that could lower it, calls this before reading the log's end.
func (a *appender) divert() { a.clearTo.Store(0) }

// Roll makes the next append start a new segment, so that the present one can
// be removed once that append is durable.
func (l *Log) Roll() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.appender.divert()
	l.rollDue = l.active != nil && l.End() > l.active.start
}

func (a *appender) checkAppend(size int64) error {
	switch {
	case a.refusal != nil:
		return a.refusal
	case size <= 0:
		return fmt.Errorf("%w: an append needs a record", errs.ErrInvalid)
	case size+BlankSize > a.segmentSize:
		return fmt.Errorf("%w: the append takes %d bytes, and a segment holds %d", errs.ErrTooLarge, size, a.segmentSize-BlankSize)
	}
	return nil
}

func (a *appender) mustRoll(size int64) bool {
	return a.rollDue || a.End()+size+BlankSize > a.active.start+a.segmentSize
}

func (a *appender) hasRoom(size int64, rolls bool) bool {
	s := a.active
	free := s.start + s.ready - a.End() - BlankSize
	if len(s.staged) > maxStaged {
		return false
	}
	if !rolls {
		return size <= free
	}
	return free >= 0 && !s.stale && a.next != nil && size+BlankSize <= a.next.ready && len(a.retired) < maxRetired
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
func (a *appender) roll() error {
	end := a.End()
	blank := newBlank(a.next.start - end)
	if err := a.write(BlankSize, &blank, record.Stamp{LogOffset: end}); err != nil {
		return err
	}
	if a.active.mapping != nil {
		a.recycler.noteRemnant(a.active, end-a.active.start)
	}
	a.shelf.noteClosed(a.active.start, a.active.bytes(a.segmentSize))
	a.retired = append(a.retired, a.active)
	a.active, a.next, a.rollDue = a.next, nil, false
	a.shelf.starts = append(a.shelf.starts, a.active.start)
	a.preparer.ask()
	a.flusher.flushRetired()
	return nil
}

func newBlank(left int64) finished {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(left)), codec.MagicBlank)
}

// write has f fill n bytes of the active segment, or of the next group's write.
func (a *appender) write(n int, f backstage.Filler, stamp record.Stamp) error {
	s := a.active
	pos := stamp.LogOffset - s.start
	if !a.opts.Async {
		staged := len(s.staged)
		if staged == 0 {
			s.stagedAt = pos
		}
		s.staged = slices.Grow(s.staged, n)[:staged+n]
		f.Fill(s.staged[staged:], stamp)
		return nil
	}
	if s.mapping != nil && !s.faulted {
		a.filling = filling{f, stamp}
		if s.mapping.Fill(pos, n, &a.filling) {
			return nil
		}
		s.faulted = true // WriteAt will succeed, or name the cause
		a.divert()
	}
	p := slices.Grow(a.scratch[:0], n)[:n]
	if n <= maxStaged {
		a.scratch = p
	}
	f.Fill(p, stamp)
	_, err := s.file.WriteAt(p, pos)
	return err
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
