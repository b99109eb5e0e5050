package reader

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/state"
)

// Oldest and Newest stand for a queue's bounds.
const (
	Oldest int64 = math.MinInt64 + iota
	Newest
)

const (
	// ScanSize is how many bytes a Reader should load at a time.
	ScanSize = 128 << 10
	// Records this close are read in one call, with what lies between them.
	maxGap = 2 << 10
	// windowEntries are looked up at a time. Each time opens a file of the index.
	windowEntries = 4096
)

// Reader takes a queue's messages out of the log, in order: Load copies a chunk of
// records into a buffer, and Step checks them one by one. It takes the append lock only
// for the newest entries, to wait, or if something is wrong. One goroutine uses it at a time.
type Reader struct {
	// Next is the offset to be read next, and End the one to stop before.
	Next, End int64
	// Trails lets it go on below the queue's first offset, for as long as the records are there. One
	// Refresh may bring both a message and the op that drops it.
	Trails bool
	// ReadsAhead lets other goroutines help it through a backlog. It then needs Release.
	ReadsAhead bool
	// Found is what a reader that lends last found, at the offset before Next.
	Found record.Pieces

	rs    *Records
	q     *state.Queue
	tags  []string
	codes []int64

	window   []consumequeue.Entry // from the offset windowAt on
	windowAt int64
	entries  []consumequeue.Entry // of the chunk, from Next on
	chunk    []byte               // the records of those that are wanted
	checked  bool                 // they are from a stretch
	ahead    ahead
	buffer   []byte // what chunks are lent from
	inflated []byte
	spans    []backstage.Span
	want     record.Identity
	decoder  codec.Decoder

	watcher state.Watcher
	woken   chan struct{}
}

// Reader returns a reader of the messages that have one of tags, or of all.
func (rs *Records) Reader(q *state.Queue, from int64, tags []string) *Reader {
	r := &Reader{Next: from, End: math.MaxInt64, rs: rs, q: q, tags: tags}
	r.want = record.Identity{Topic: q.Topic.Name, QueueID: q.ID}
	for _, tag := range tags {
		r.codes = append(r.codes, codec.TagsCode(tag))
	}
	return r
}

// Queue returns the queue that is read.
func (r *Reader) Queue() *state.Queue { return r.q }

// More reports whether there are offsets left to read.
func (r *Reader) More() bool { return r.Next < min(r.End, r.q.Visible.Load()) }

// Check returns why Next cannot be read from, or nil.
func (r *Reader) Check() error { return r.checkFrom(r.q.First.Load()) }

func (r *Reader) checkFrom(first int64) error {
	next := r.q.Visible.Load()
	if err := r.checkAlive(); err != nil || first <= r.Next && r.Next <= next {
		return err
	}
	return r.q.OutOfRange(r.Next, first, next)
}

func (r *Reader) checkAlive() error {
	if err := r.rs.j.CheckOpen(); err != nil || !r.q.Topic.Deleted.Load() {
		return err
	}
	return fmt.Errorf("%w: topic %q has been deleted", errs.ErrNotFound, r.q.Topic.Name)
}

// Step checks the chunk's next record that has one of the tags, and decodes it into rec,
// or if that is nil leaves it in Found. It reports false at the chunk's end. On error
// Next is the offset at fault.
func (r *Reader) Step(rec *codec.Record) (bool, error) {
	for len(r.entries) > 0 {
		entry := &r.entries[0]
		r.entries = r.entries[1:]
		if !r.wants(entry) {
			r.Next++
			continue
		}
		b := r.chunk[:entry.Size]
		r.chunk = r.chunk[entry.Size:]
		if err := r.examine(b, entry, rec); err != nil {
			r.entries = nil
			return false, r.explain(err)
		}
		r.Next++
		if r.tags == nil || r.hasTag(rec) {
			return true, nil
		}
	}
	return false, nil
}

func (r *Reader) examine(b []byte, entry *consumequeue.Entry, rec *codec.Record) error {
	if rec == nil {
		return r.lend(b, entry)
	}
	return r.decode(b, entry, rec)
}

// StepRaw is Step for the record as it is stored, which is valid until the next Load. The
// reader must have no tags.
func (r *Reader) StepRaw() (raw codec.Raw, found bool, err error) {
	for len(r.entries) > 0 && r.entries[0].Size == dropped {
		r.entries = r.entries[1:]
		r.Next++
	}
	if len(r.entries) == 0 {
		return raw, false, nil
	}
	entry := &r.entries[0]
	raw, err = r.rs.check(r.chunk[:entry.Size], r.q, r.Next, entry)
	if err != nil {
		r.entries = nil
		return raw, false, r.explain(err)
	}
	r.entries, r.chunk = r.entries[1:], r.chunk[entry.Size:]
	r.Next++
	return raw, true, nil
}

// hasTag tells apart the tags that share a code.
func (r *Reader) hasTag(rec *codec.Record) bool {
	if rec != nil {
		return slices.Contains(r.tags, rec.Tag)
	}
	tag := r.Found.Property(prop.Tags)
	return slices.ContainsFunc(r.tags, func(wanted string) bool { return wanted == string(tag) })
}

func (r *Reader) isOrdinary(b []byte, entry *consumequeue.Entry) bool {
	r.want.Offset, r.want.LogOffset = r.Next, entry.LogOffset
	return r.Found.SetIfOrdinary(b, &r.want)
}

func (r *Reader) lend(b []byte, entry *consumequeue.Entry) error {
	if r.isOrdinary(b, entry) {
		return nil
	}
	raw, err := r.rs.check(b, r.q, r.Next, entry)
	if err != nil {
		return err
	}
	f := raw.Fields()
	body, err := record.Unpack(r.inflated, b, f.Body)
	if err != nil {
		return r.rs.damage(entry, errs.Reason(err))
	}
	if record.IsPacked(b) {
		r.inflated = body
	}
	r.Found = record.Pieces{Bytes: b, Body: body, Properties: f.Properties}
	return nil
}

func (r *Reader) check(b []byte, entry *consumequeue.Entry) (err error) {
	if !r.isOrdinary(b, entry) {
		_, err = r.rs.check(b, r.q, r.Next, entry)
	}
	return err
}

func (r *Reader) decode(b []byte, entry *consumequeue.Entry, rec *codec.Record) error {
	if !r.checked {
		if err := r.check(b, entry); err != nil {
			return err
		}
	}
	raw, err := codec.Parse(b)
	if err == nil {
		err = r.decoder.Decode(raw, rec)
	}
	if err != nil {
		return r.rs.damage(entry, errs.Reason(err))
	}
	return nil
}

// explain returns the error for a record that could not be read, or moves past it if
// Repair has given it up.
func (r *Reader) explain(err error) error {
	if r.rs.j.ReadOnly {
		r.rs.j.View(func(*state.State) {}) // for a Refresh under way, which has changed the log first
	}
	// Retention, a deletion or Close may have taken the bytes away meanwhile.
	if gone := r.Check(); gone != nil {
		return gone
	}
	if r.q.Gaps().Contains(r.Next) { // the next Load passes over it
		return nil
	}
	if r.rs.isOutdated(r.q, err) {
		r.skipOutdated(errors.Is(err, backstage.ErrPackedAway))
		return nil
	}
	if errors.Is(err, errs.ErrCorrupt) && r.skipLost() {
		return nil
	}
	return fmt.Errorf("%s/%d offset %d: %w", r.q.Topic.Name, r.q.ID, r.Next, err)
}

// skipOutdated moves past one message if its file is still there, and else past all of that file's
// that have been looked up.
func (r *Reader) skipOutdated(onlyOne bool) {
	rest, segmentOf := r.window[min(max(r.Next-r.windowAt, 0), int64(len(r.window))):], r.rs.j.SegmentOf
	n := 1
	for !onlyOne && n < len(rest) && segmentOf(rest[n].LogOffset) == segmentOf(rest[0].LogOffset) {
		n++
	}
	r.Next += int64(n)
}

func (r *Reader) skipLost() bool {
	was := r.Next
	r.rs.j.View(func(*state.State) { r.Next = r.q.Lost.Skip(was) })
	return r.Next > was
}

// Fill appends about size bytes of records to dst. It may add none, having moved
// past messages that the filter refuses. On error Next is the offset at fault,
// and nothing is added. Offsets gets each record's offset in this queue, which for a
// retry is not the one in the record.
func (r *Reader) Fill(dst []codec.Record, offsets *[]int64, size int) ([]codec.Record, error) {
	// There may be thousands of such readers, so none keeps a buffer.
	buffer, _ := spans.Get().(*[ScanSize]byte)
	defer spans.Put(buffer)
	r.buffer = buffer[:0]
	before := len(dst)
	err := r.Load(size)
	for left := size; err == nil && left >= 0; {
		dst = slices.Grow(dst, 1)
		rec := &dst[:len(dst)+1][len(dst)]
		var found bool
		found, err = r.Step(rec)
		if !found {
			*rec = codec.Record{}
			break
		}
		dst = dst[:len(dst)+1]
		*offsets = append(*offsets, r.Next-1)
		left -= len(rec.Body) // which may have been inflated
	}
	r.entries, r.chunk, r.buffer, r.spans, r.Found = nil, nil, nil, nil, record.Pieces{}
	if !r.More() {
		r.Release()
	}
	if size < ScanSize {
		r.decoder = codec.Decoder{} // nor memory for later records
	}
	if len(dst) > before {
		return dst, nil
	}
	return dst, err
}

// Wait blocks until there is more to read, or a reason why there will not be.
func (r *Reader) Wait(ctx context.Context) error {
	r.Release()
	if r.woken == nil {
		r.woken = make(chan struct{}, 1)
		r.watcher.Wake = func() { r.woken <- struct{}{} }
	}
	if !r.rs.j.Watch(r.q, &r.watcher, r.More) {
		return ctx.Err()
	}
	select {
	case <-r.woken:
		return nil
	case <-ctx.Done():
	case <-r.rs.j.Ctx.Done():
	}
	r.rs.j.Unwatch(r.q, &r.watcher)
	r.woken = nil
	if err := ctx.Err(); err != nil {
		return err
	}
	return errs.ErrClosed
}

// EachRaw calls visit for a queue's records between two offsets, and passes over those that are
// damaged or go meanwhile. A record is valid only during the call.
func (rs *Records) EachRaw(q *state.Queue, offsets state.Range, visit func(codec.Raw) (more bool)) error {
	r := rs.Reader(q, offsets.From, nil)
	r.End = offsets.To
	for r.More() {
		raw, found, err := r.StepRaw()
		if found && !visit(raw) {
			return nil
		}
		if !found && err == nil {
			err = r.Load(ScanSize)
		}
		switch first := q.First.Load(); {
		case err == nil:
		case q.Topic.Deleted.Load():
			return nil
		case errors.Is(err, errs.ErrOutOfRange) && r.Next < first:
			r.Next = first
		case errors.Is(err, errs.ErrCorrupt):
			r.Next++
		default:
			return err
		}
	}
	return nil
}
