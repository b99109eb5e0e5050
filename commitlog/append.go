package commitlog

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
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
	l.mu.Lock()
	defer l.mu.Unlock()
	size := int64(len(records))
	if err := l.checkAppend(size); err != nil {
		return 0, false, err
	}
	start, rolls := l.End(), l.mustRoll(size)
	if !l.hasRoom(size, rolls) {
		return 0, false, nil
	}
	if rolls {
		start = l.next.start
	}
	if err := l.seal(records, start); err != nil {
		return 0, false, err
	}
	if rolls {
		err = l.roll()
	}
	if err == nil {
		err = l.write(records, start)
	}
	if err != nil {
		l.askFlush()
		return 0, false, l.failLocked(err)
	}
	end := start + size
	l.end.Store(end)
	l.appends++
	if end >= l.prepareAt {
		l.askPrepare()
	}
	if end >= l.flushAt {
		l.scheduleFlush(end)
	}
	return start, true, nil
}

// Roll makes the next append start a new segment, so that the present one can
// be removed once that append is durable.
func (l *Log) Roll() {
	l.mu.Lock()
	defer l.mu.Unlock()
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
	return free >= 0 && l.next != nil && size+BlankSize <= l.next.ready && len(l.retired) < maxRetired
}

func (l *Log) seal(records []byte, start int64) error {
	stamp := codec.Stamp{LogOffset: start, Origin: l.trust.origin, Durable: l.durable.Load()}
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
	blank := binary.BigEndian.AppendUint32(nil, uint32(l.next.start-l.End()))
	if err := l.write(binary.BigEndian.AppendUint32(blank, codec.MagicBlank), l.End()); err != nil {
		return err
	}
	l.retired = append(l.retired, l.active)
	l.active, l.next, l.rollDue = l.next, nil, false
	l.starts = append(l.starts, l.active.start)
	l.askPrepare()
	if l.opts.Async && len(l.retired) >= maxRetired/4 {
		l.askFlush()
	}
	return nil
}

// write puts p in the active segment, or in line for the next group's write.
func (l *Log) write(p []byte, logOffset int64) error {
	s := l.active
	pos := logOffset - s.start
	if !l.opts.Async {
		if len(s.staged) == 0 {
			s.stagedAt = pos
		}
		s.staged = append(s.staged, p...)
		return nil
	}
	if s.mapping != nil && !s.faulted {
		if s.mapping.Copy(p, pos) {
			return nil
		}
		s.faulted = true // WriteAt will succeed, or name the cause
	}
	_, err := s.file.WriteAt(p, pos)
	return err
}
