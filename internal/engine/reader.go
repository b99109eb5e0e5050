package engine

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// Oldest and Newest stand for a queue's bounds.
const (
	Oldest int64 = math.MinInt64 + iota
	Newest
)

// ChunkSize is how many bytes a Reader should be asked for at a time. A chunk's
// records share one allocation.
const ChunkSize = 32 << 10

// Reader takes a queue's messages out of the log, in order. It takes no lock of
// the engine's unless something is wrong. One goroutine uses it at a time.
type Reader struct {
	// Next is the offset to be read next, and End the one to stop before.
	Next, End int64

	e       *Engine
	q       *state.Queue
	tags    []string
	codes   []int64
	decoder codec.Decoder

	entries   []consumequeue.Entry // from the offset entriesAt on
	entriesAt int64

	watcher state.Watcher
	woken   chan struct{}
}

// Queue returns a queue that users may see.
func (e *Engine) Queue(topic string, id int) (*state.Queue, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.userQueue(topic, id)
}

func (e *Engine) userQueue(topic string, id int) (*state.Queue, error) {
	t, err := e.userTopic(topic)
	if err != nil {
		return nil, err
	}
	if id < 0 || id >= len(t.Queues) {
		return nil, fmt.Errorf("%w: topic %q has queues 0 to %d, and no queue %d", errs.ErrNotFound, topic, len(t.Queues)-1, id)
	}
	return t.Queues[id], nil
}

func (e *Engine) userTopic(name string) (*state.Topic, error) {
	if err := e.checkOpen(); err != nil {
		return nil, err
	}
	if t := e.state.Topics[name]; t != nil && !state.Hidden(name) {
		return t, nil
	}
	return nil, fmt.Errorf("%w: topic %.300q", errs.ErrNotFound, name)
}

// Reader returns a reader of the messages that have one of tags, or of all.
func (e *Engine) Reader(q *state.Queue, from int64, tags []string) *Reader {
	r := &Reader{Next: from, End: math.MaxInt64, e: e, q: q, tags: tags}
	for _, tag := range tags {
		r.codes = append(r.codes, codec.TagsCode(tag))
	}
	return r
}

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

// Fill appends about size bytes of records to dst. It may add none, having moved
// past messages that the filter refuses. On error Next is the offset at fault,
// and nothing is added. If offsets is not nil it gets each record's offset in
// this queue, which for a retry is not the one in the record.
func (r *Reader) Fill(dst []codec.Record, offsets *[]int64, size int) ([]codec.Record, error) {
	if err := r.Check(); err != nil || !r.More() {
		return dst, err
	}
	before := len(dst)
	entries, err := r.window(size)
	if err == nil {
		dst, err = r.load(dst, offsets, entries, size)
	}
	if err == nil || len(dst) > before {
		return dst, nil
	}
	// Retention, a deletion or Close may have taken the bytes away meanwhile.
	if gone := r.Check(); gone != nil {
		return dst, gone
	}
	if errors.Is(err, errs.ErrCorrupt) {
		r.e.mu.Lock()
		defer r.e.mu.Unlock()
		if past := r.q.Lost.Skip(r.Next); past > r.Next {
			r.Next = past
			return dst, nil
		}
	}
	return dst, fmt.Errorf("%s/%d offset %d: %w", r.q.Topic.Name, r.q.ID, r.Next, err)
}

// window returns index entries from Next on.
func (r *Reader) window(size int) ([]consumequeue.Entry, error) {
	if at := r.Next - r.entriesAt; at >= 0 && at < int64(len(r.entries)) {
		return r.entries[at:min(int64(len(r.entries)), r.End-r.entriesAt)], nil
	}
	want := int(min(min(r.End, r.q.Visible.Load())-r.Next, int64(size/32+1)))
	r.entries = slices.Grow(r.entries[:0], want)[:want]
	n, err := r.e.readIndex(r.q, r.entries, r.Next)
	r.entries, r.entriesAt = r.entries[:n], r.Next
	return r.entries, err
}

func (r *Reader) wants(entry consumequeue.Entry) bool {
	return r.codes == nil || entry.Size == 0 || slices.Contains(r.codes, entry.TagsCode)
}

func (r *Reader) load(dst []codec.Record, offsets *[]int64, entries []consumequeue.Entry, size int) ([]codec.Record, error) {
	total := 0
	for i, entry := range entries {
		if r.wants(entry) {
			if total > 0 && total+int(entry.Size) > size {
				entries = entries[:i]
				break
			}
			total += int(entry.Size)
		}
	}
	buf, loaded := make([]byte, total), 0
	for i, entry := range entries {
		if !r.wants(entry) {
			r.Next++
			continue
		}
		if loaded == 0 || entry.Size == 0 {
			var err error
			if loaded, err = r.readRun(buf, entries[i:]); err != nil {
				return dst, err
			}
		}
		raw, err := r.e.checkRecord(buf[:entry.Size], r.q, r.Next, entry)
		if err != nil {
			return dst, err
		}
		buf, loaded = buf[entry.Size:], loaded-int(entry.Size)
		dst = slices.Grow(dst, 1)
		rec := &dst[:len(dst)+1][len(dst)]
		if err := r.decoder.DecodeInPlace(raw, rec); err != nil {
			return dst, r.e.log.DamageAt(entry.LogOffset, int64(entry.Size), errs.Reason(err))
		}
		if r.tags == nil || slices.Contains(r.tags, rec.Tag) {
			if dst = dst[:len(dst)+1]; offsets != nil {
				*offsets = append(*offsets, r.Next)
			}
		}
		r.Next++
		if len(rec.Body) > rec.Size { // inflated, so the budget must count it
			if size -= len(rec.Body); size < 0 {
				break
			}
		}
	}
	return dst, nil
}

// readRun reads the first entry's record, and those that follow it in the log
// without a gap, in one copy.
func (r *Reader) readRun(buf []byte, entries []consumequeue.Entry) (int, error) {
	first := entries[0]
	if first.Size == 0 {
		return 0, r.e.lostRecord(first)
	}
	n := int(first.Size)
	for _, entry := range entries[1:] {
		if entry.LogOffset != first.LogOffset+int64(n) || entry.Size == 0 || !r.wants(entry) {
			break
		}
		n += int(entry.Size)
	}
	if _, err := r.e.log.ReadAt(buf[:n], first.LogOffset); err == nil {
		return n, nil
	}
	// The fault may lie with a later one.
	return r.e.log.ReadAt(buf[:first.Size], first.LogOffset)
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
