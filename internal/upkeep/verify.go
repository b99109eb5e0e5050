package upkeep

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/progress"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/recovery"
	"github.com/millrace/millrace/internal/site"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// Verify checks every record and every index entry, and changes nothing.
func (in *Inspector) Verify(ctx context.Context) (Report, error) {
	v, err := in.verify(ctx)
	return v.Report, err
}

// verifier walks the log once, and each index alongside it.
type verifier struct {
	Report
	site     *site.Site
	state    *state.State // a copy of its own
	queues   []*queueCheck
	find     index.ByQueue[queueCheck]
	present  state.Ranges // the log offsets that segments cover
	total    int64        // bytes, as progress goes
	inflated []byte
}

type queueCheck struct {
	q       *state.Queue
	next    int64 // the offset expected next
	lastEnd int64

	index     *consumequeue.Queue
	indexedTo int64
	window    []consumequeue.Entry // from the offset windowAt on
	windowAt  int64
	badIndex  bool
}

func (in *Inspector) verify(ctx context.Context) (*verifier, error) {
	capture := in.j.Captor.Capture()
	v := &verifier{site: in.j.Site, state: state.New(in.j.SegmentSize), find: index.ByQueue[queueCheck]{}}
	v.noteOpened(&in.opened)
	if err := v.state.Restore(capture.Snapshot()); err != nil {
		return v, err
	}
	live := capture.Queues()
	for i, q := range v.state.Queues() {
		c := &queueCheck{q: q, next: q.First.Load(), index: live[i].Queue.Index.Load()}
		_, c.indexedTo = c.index.Bounds()
		v.queues = append(v.queues, c)
		v.find.Set(q, c)
	}
	v.present = v.site.Covered()

	v.total = v.site.LogBytes()
	meter := progress.Start(ctx, v.total)
	if err := v.scan(capture.End, meter); err != nil {
		return v, err
	}
	for _, c := range v.queues {
		v.lose(c, c.q.Next, capture.End)
	}
	v.checkPending(capture.Pending())
	slices.SortStableFunc(v.Lost, func(a, b Loss) int { return a.Compare(b.Ref) })
	return v, meter.At(v.total)
}

func (v *verifier) noteOpened(opened *recovery.Report) {
	v.TornBytes = opened.TornBytes
	v.CacheDamage = opened.Indexes.Damage
	if len(opened.BadCheckpoints) < 2 { // a crash can tear one checkpoint, but not both
		return
	}
	for _, file := range opened.BadCheckpoints {
		v.list(&v.CacheDamage, &commitlog.CorruptError{File: file, LogOffset: -1, Reason: "the checkpoint is missing or damaged"})
	}
}

func (v *verifier) scan(end int64, meter *progress.Meter) error {
	for raw, err := range v.site.Log.Scan(0, end) {
		if damage, ok := errors.AsType[*commitlog.CorruptError](err); ok {
			v.noteDamage(damage)
			continue
		}
		if err != nil {
			return err
		}
		if damage := v.checkBody(raw); damage != nil {
			v.noteDamage(damage)
			continue
		}
		v.Records++
		v.Bytes += int64(len(raw.Bytes()))
		if err := errors.Join(v.record(raw), meter.At(min(v.Bytes, v.total))); err != nil {
			return err
		}
	}
	return nil
}

func (v *verifier) noteDamage(damage *commitlog.CorruptError) {
	if v.state.Excused.Skip(damage.LogOffset) < rangeOf(damage).To {
		v.list(&v.Damage, damage)
	}
}

// checkBody finds what a read would refuse in an intact record. A broker stores whatever its client sends.
func (v *verifier) checkBody(raw codec.Raw) *commitlog.CorruptError {
	if !record.IsPacked(raw.Bytes()) || !raw.Queued() {
		return nil
	}
	var err error
	if v.inflated, err = record.Unpack(v.inflated, raw.Bytes(), raw.Fields().Body); err != nil {
		return v.site.Log.DamageAt(raw.LogOffset(), int64(len(raw.Bytes())), errs.Reason(err))
	}
	return nil
}

func (v *verifier) record(raw codec.Raw) error {
	c, at, offset := v.find.Of(raw), raw.LogOffset(), raw.QueueOffset()
	if c == nil || at < c.q.Born || offset < c.next || offset >= c.q.Next || !index.CouldHaveLost(offset-c.next, at-c.lastEnd) {
		return nil
	}
	v.lose(c, offset, at)
	c.next, c.lastEnd = offset+1, at+int64(len(raw.Bytes()))
	if c.badIndex || offset >= c.indexedTo || !c.q.Has(offset) {
		return nil
	}
	err := v.checkEntry(c, raw)
	damage, damaged := errors.AsType[*commitlog.CorruptError](err)
	if !damaged {
		return err
	}
	c.badIndex = true
	v.list(&v.CacheDamage, damage)
	return nil
}

func (v *verifier) checkEntry(c *queueCheck, raw codec.Raw) error {
	offset := raw.QueueOffset()
	if offset >= c.windowAt+int64(len(c.window)) {
		size := min(max(1<<20/len(v.queues), 16), 1024)
		c.window = slices.Grow(c.window[:0], size)[:size]
		n, err := c.index.Read(c.window, offset)
		if errors.Is(err, errs.ErrCorrupt) {
			n, err = v.readUnchecked(c, offset, err)
		}
		if err != nil {
			return err
		}
		c.window, c.windowAt = c.window[:n], offset
	}
	if c.window[offset-c.windowAt] == consumequeue.EntryFor(raw) {
		return nil
	}
	reason := fmt.Sprintf("the entry for offset %d does not match the record at log offset %d", offset, raw.LogOffset())
	at, size := offset*consumequeue.EntrySize, v.site.IndexFileSize
	return &commitlog.CorruptError{File: vfs.OffsetPath(v.site.IndexDir(c.q), at-at%size), Offset: at % size, Length: consumequeue.EntrySize, LogOffset: -1, Reason: reason}
}

// readUnchecked is for entries that do not match the checkpoint. That may be of the index as it was
// before a rebuild, so it is the records that decide.
func (v *verifier) readUnchecked(c *queueCheck, offset int64, mismatch error) (n int, err error) {
	at, size := offset*consumequeue.EntrySize, v.site.IndexFileSize
	n = int(min(int64(len(c.window)), (size-at%size)/consumequeue.EntrySize))
	err = vfs.With(v.site.FS, vfs.OffsetPath(v.site.IndexDir(c.q), at-at%size), vfs.Read, func(f vfs.File) error {
		b := make([]byte, n*consumequeue.EntrySize)
		if err := vfs.ReadPadded(f, b, at%size); err != nil {
			return err
		}
		_, err := binary.Decode(b, binary.BigEndian, c.window[:n])
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return 0, mismatch
	}
	return n, err
}

// lose notes that a queue's offsets up to to had no record before the log offset at.
func (v *verifier) lose(c *queueCheck, to, at int64) {
	for offsets := range c.q.Gaps().Outside(state.Range{From: c.next, To: to}) {
		v.loseRun(c, c.q.Lost.Skip(offsets.From), offsets.To, at)
	}
}

func (v *verifier) loseRun(c *queueCheck, from, to, at int64) {
	if from >= to {
		return
	}
	if len(v.Lost) == site.MaxListed {
		v.Truncated = true
		return
	}
	v.Lost = append(v.Lost, Loss{c.q.Ref(), state.Range{From: from, To: to}})
	// Retention leaves gaps too, so a segment is missed only for what was in it.
	if entry, err := c.index.Get(from); err == nil {
		v.noteIfMissing(entry.LogOffset)
	} else if gap := v.present.Skip(c.lastEnd); gap < at {
		v.noteIfMissing(gap)
	}
}

func (v *verifier) noteIfMissing(logOffset int64) {
	start := v.site.SegmentOf(logOffset)
	if !v.present.Contains(start) && !slices.ContainsFunc(v.Damage, func(d *commitlog.CorruptError) bool { return d.LogOffset == start }) {
		v.list(&v.Damage, v.site.Log.DamageAt(start, v.site.SegmentSize, missing))
	}
}

func (v *verifier) checkPending(pending []state.Pending) {
	var damaged state.Ranges
	for _, p := range pending {
		v.noteIfMissing(p.LogOffset)
	}
	for _, d := range v.Damage {
		damaged.Add(rangeOf(d))
	}
	for _, p := range pending {
		if damaged.Contains(p.LogOffset) {
			v.LostPending++
		}
	}
}
