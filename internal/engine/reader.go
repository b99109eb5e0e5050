package engine

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/consumequeue"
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
// records into a buffer, and Step checks them one by one. It takes no lock of the
// engine's unless something is wrong. One goroutine uses it at a time.
type Reader struct {
	// Next is the offset to be read next, and End the one to stop before.
	Next, End int64
	// Found is what a reader that lends last found, at the offset before Next.
	Found record.Pieces

	e     *Engine
	q     *state.Queue
	tags  []string
	codes []int64

	window   []consumequeue.Entry // from the offset windowAt on
	windowAt int64
	entries  []consumequeue.Entry // of the chunk, from Next on
	chunk    []byte               // the records of those that are wanted
	buffer   []byte               // what chunks are lent from
	inflated []byte
	want     record.Identity
	decoder  codec.Decoder

	watcher state.Watcher
	woken   chan struct{}
}

// Reader returns a reader of the messages that have one of tags, or of all.
func (e *Engine) Reader(q *state.Queue, from int64, tags []string) *Reader {
	r := &Reader{Next: from, End: math.MaxInt64, e: e, q: q, tags: tags}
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
func (r *Reader) Check() error {
	first, next := r.q.First.Load(), r.q.Visible.Load()
	switch err := r.e.checkOpen(); {
	case err != nil:
		return err
	case r.q.Topic.Deleted.Load():
		return fmt.Errorf("%w: topic %q has been deleted", errs.ErrNotFound, r.q.Topic.Name)
	case r.Next < first || r.Next > next:
		return outOfRange(r.q, r.Next, first, next)
	}
	return nil
}

func outOfRange(q *state.Queue, offset, first, next int64) error {
	return fmt.Errorf("%w: offset %d in %s/%d, whose first is %d and next is %d", errs.ErrOutOfRange, offset, q.Topic.Name, q.ID, first, next)
}

// Load reads about size bytes of records from Next on. On error Next is the offset at
// fault.
func (r *Reader) Load(size int) error {
	r.entries, r.chunk = nil, nil
	if err := r.Check(); err != nil || !r.More() {
		return err
	}
	entries, err := r.lookUp(size)
	if err != nil {
		return r.explain(err)
	}
	entries, total := r.choose(entries, size)
	if total == 0 && len(entries) == 0 {
		return r.explain(r.e.lostRecord(r.window[r.Next-r.windowAt]))
	}
	r.buffer = slices.Grow(r.buffer[:0], total)
	r.chunk = r.buffer[:total]
	n, err := r.readAll(entries)
	if r.entries = entries[:n]; n == 0 {
		return r.explain(err)
	}
	return nil // any error will come again, in its turn
}

// lookUp returns index entries from Next on.
func (r *Reader) lookUp(size int) ([]consumequeue.Entry, error) {
	if at := r.Next - r.windowAt; at >= 0 && at < int64(len(r.window)) {
		return r.window[at:min(int64(len(r.window)), r.End-r.windowAt)], nil
	}
	want := int(min(min(r.End, r.q.Visible.Load())-r.Next, int64(size/32+1), windowEntries))
	r.window = slices.Grow(r.window[:0], want)[:want]
	n, err := r.e.readIndex(r.q, r.window, r.Next)
	r.window, r.windowAt = r.window[:n], r.Next
	return r.window, err
}

func (r *Reader) wants(entry *consumequeue.Entry) bool {
	return r.codes == nil || slices.Contains(r.codes, entry.TagsCode)
}

// choose returns the first entries, up to size bytes of wanted records or a lost one.
func (r *Reader) choose(entries []consumequeue.Entry, size int) (_ []consumequeue.Entry, total int) {
	for i := range entries {
		entry := &entries[i]
		if entry.Size != 0 && !r.wants(entry) {
			continue
		}
		if entry.Size == 0 || total > 0 && total+int(entry.Size) > size {
			return entries[:i], total
		}
		total += int(entry.Size)
	}
	return entries, total
}

// readAll fills the chunk with the wanted records, and returns how many entries that
// covers. They are fewer than all only with an error.
func (r *Reader) readAll(entries []consumequeue.Entry) (int, error) {
	dst := r.chunk
	for i := 0; i < len(entries); {
		if !r.wants(&entries[i]) {
			i++
			continue
		}
		run := r.runAt(entries[i:])
		err := r.readRun(dst, run)
		if err != nil && len(run.entries) > 1 { // the fault may lie with a later one
			run = r.runAt(entries[i : i+1])
			if err = r.readRun(dst, run); err == nil {
				return i + 1, nil
			}
		}
		if err != nil {
			return i, err
		}
		dst, i = dst[run.wanted:], i+len(run.entries)
	}
	return len(entries), nil
}

// run is entries whose wanted records lie close together in one segment.
type run struct {
	entries      []consumequeue.Entry
	span, wanted int // in bytes
}

func (r *Reader) runAt(entries []consumequeue.Entry) run {
	start := entries[0].LogOffset
	limit := min(start+ScanSize, start-start%r.e.segmentSize+r.e.segmentSize)
	end, wanted, n := start+int64(entries[0].Size), int(entries[0].Size), 1
	for i := 1; i < len(entries); i++ {
		entry := &entries[i]
		if !r.wants(entry) {
			continue
		}
		gap := entry.LogOffset - end
		if gap < 0 || gap > maxGap || entry.LogOffset+int64(entry.Size) > limit {
			break
		}
		end, wanted, n = entry.LogOffset+int64(entry.Size), wanted+int(entry.Size), i+1
	}
	return run{entries[:n], int(end - start), wanted}
}

var spans = sync.Pool{New: func() any { return new([ScanSize]byte) }}

func (r *Reader) readRun(dst []byte, run run) error {
	start := run.entries[0].LogOffset
	if run.span == run.wanted {
		_, err := r.e.log.ReadAt(dst[:run.span], start)
		return err
	}
	span, _ := spans.Get().(*[ScanSize]byte)
	defer spans.Put(span)
	if _, err := r.e.log.ReadAt(span[:run.span], start); err != nil {
		return err
	}
	for i := range run.entries {
		if entry := &run.entries[i]; r.wants(entry) {
			dst = dst[copy(dst, span[entry.LogOffset-start:][:entry.Size]):]
		}
	}
	return nil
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
		var err error
		if rec == nil {
			err = r.lend(b, entry)
		} else {
			err = r.decode(b, entry, rec)
		}
		if err != nil {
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
	raw, err := r.e.checkRecord(b, r.q, r.Next, *entry)
	if err != nil {
		return err
	}
	f := raw.Fields()
	body, err := record.Unpack(r.inflated, b, f.Body)
	if err != nil {
		return r.e.log.DamageAt(entry.LogOffset, int64(entry.Size), errs.Reason(err))
	}
	if record.IsPacked(b) {
		r.inflated = body
	}
	r.Found = record.Pieces{Bytes: b, Body: body, Properties: f.Properties}
	return nil
}

func (r *Reader) decode(b []byte, entry *consumequeue.Entry, rec *codec.Record) error {
	if !r.isOrdinary(b, entry) {
		if _, err := r.e.checkRecord(b, r.q, r.Next, *entry); err != nil {
			return err
		}
	}
	raw, err := codec.Parse(b)
	if err == nil {
		err = r.decoder.Decode(raw, rec)
	}
	if err != nil {
		return r.e.log.DamageAt(entry.LogOffset, int64(entry.Size), errs.Reason(err))
	}
	return nil
}

// explain returns the error for a record that could not be read, or moves past it if
// Repair has given it up.
func (r *Reader) explain(err error) error {
	// Retention, a deletion or Close may have taken the bytes away meanwhile.
	if gone := r.Check(); gone != nil {
		return gone
	}
	if errors.Is(err, errs.ErrCorrupt) {
		r.e.mu.Lock()
		defer r.e.mu.Unlock()
		if past := r.q.Lost.Skip(r.Next); past > r.Next {
			r.Next = past
			return nil
		}
	}
	return fmt.Errorf("%s/%d offset %d: %w", r.q.Topic.Name, r.q.ID, r.Next, err)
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
		if found, err = r.Step(rec); !found {
			*rec = codec.Record{}
			break
		}
		dst = dst[:len(dst)+1]
		*offsets = append(*offsets, r.Next-1)
		left -= len(rec.Body) // which may have been inflated
	}
	r.entries, r.chunk, r.buffer, r.Found = nil, nil, nil, record.Pieces{}
	if size < ScanSize {
		r.decoder = codec.Decoder{} // nor memory for later records
	}
	if len(dst) > before {
		return dst, nil
	}
	return dst, err
}

// lostRecord returns the error for an entry that stands in for a damaged record.
func (e *Engine) lostRecord(entry consumequeue.Entry) error {
	if _, err := e.log.ReadAt(make([]byte, 1), entry.LogOffset); err != nil && entry.LogOffset < e.log.End() {
		return err
	}
	return e.log.DamageAt(entry.LogOffset, 0, "the record was lost to damage here")
}

// checkRecord sees that b is intact, and is the record that the index meant.
func (e *Engine) checkRecord(b []byte, q *state.Queue, offset int64, entry consumequeue.Entry) (codec.Raw, error) {
	raw, err := codec.Parse(b)
	if err == nil {
		err = raw.Check()
	}
	switch {
	case err != nil:
		return raw, e.log.DamageAt(entry.LogOffset, int64(entry.Size), errs.Reason(err))
	case len(raw.Bytes()) != len(b) || raw.LogOffset() != entry.LogOffset ||
		raw.QueueOffset() != offset || raw.QueueID() != q.ID || string(raw.Topic()) != q.Topic.Name:
		return raw, e.log.DamageAt(entry.LogOffset, int64(entry.Size), "the record is another message's")
	}
	return raw, nil
}

// rawAt returns the checked record at one of a queue's offsets.
func (e *Engine) rawAt(q *state.Queue, offset int64) (codec.Raw, error) {
	entry, err := e.entryAt(q, offset)
	if err != nil {
		return codec.Raw{}, err
	}
	if entry.Size == 0 {
		return codec.Raw{}, e.lostRecord(entry)
	}
	b := make([]byte, entry.Size)
	if _, err := e.log.ReadAt(b, entry.LogOffset); err != nil {
		return codec.Raw{}, err
	}
	return e.checkRecord(b, q, offset, entry)
}

// Wait blocks until there is more to read, or a reason why there will not be.
func (r *Reader) Wait(ctx context.Context) error {
	if r.woken == nil {
		r.woken = make(chan struct{}, 1)
		r.watcher.Wake = func() { r.woken <- struct{}{} }
	}
	if !r.e.Watch(r.q, &r.watcher, r.More) {
		return ctx.Err()
	}
	select {
	case <-r.woken:
		return nil
	case <-ctx.Done():
	case <-r.e.Closing():
	}
	r.e.Unwatch(r.q, &r.watcher)
	r.woken = nil
	if err := ctx.Err(); err != nil {
		return err
	}
	return errs.ErrClosed
}
