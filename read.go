package millrace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/millrace/millrace/internal/engine"
	"github.com/millrace/millrace/internal/state"
)

// Where a read may start, besides at an offset. They are far from -1, so that a
// slip in arithmetic is ErrOutOfRange and not one of these.
const (
	// Oldest is the first message that the queue still has.
	Oldest int64 = engine.Oldest
	// Newest is the queue's end when the loop begins: only what is put later.
	Newest int64 = engine.Newest
)

// ReadOption adjusts a read. The zero ReadOption does nothing.
type ReadOption struct {
	tags []string
}

// WithTags reads only the messages that have one of the tags. The tag "" stands
// for none. With no tags at all, every message is read.
func WithTags(tags ...string) ReadOption { return ReadOption{slices.Clone(tags)} }

func (s *Store) queue(q Queue) (*state.Queue, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	return s.engine.Queue(q.Topic, q.ID)
}

// Bounds returns the offset of a queue's oldest message, and the offset after its
// newest. They are equal if it is empty.
func (s *Store) Bounds(q Queue) (first, next int64, err error) {
	queue, err := s.queue(q)
	if err != nil {
		return 0, 0, err
	}
	return queue.First.Load(), queue.Visible.Load(), nil
}

// Get returns the message at an offset. One that [Repair] gave up is ErrNotFound.
func (s *Store) Get(q Queue, offset int64) (Record, error) {
	queue, err := s.queue(q)
	if err != nil {
		return Record{}, err
	}
	r := s.engine.Reader(queue, offset, nil)
	r.End = offset + 1
	if first, next := queue.First.Load(), queue.Visible.Load(); offset < first || offset >= next {
		return Record{}, fmt.Errorf("%w: offset %d in %s/%d, whose first is %d and next is %d", ErrOutOfRange, offset, q.Topic, q.ID, first, next)
	}
	var one [1]Record
	records, err := r.Fill(one[:0], nil, 0)
	if len(records) == 0 {
		return Record{}, cmp.Or(err, fmt.Errorf("%w: %s/%d offset %d was lost to damage", ErrNotFound, q.Topic, q.ID, offset))
	}
	return records[0], nil
}

// Read yields a queue's messages in order, from an offset, [Oldest] or [Newest]
// to where the queue ends when the loop begins.
//
// A damaged message yields its error, with a Record that has only its place, and
// the loop may go on. Any other error ends it: ErrOutOfRange if from is outside
// the bounds or retention overtakes the loop, ErrNotFound if there is no such queue.
func (s *Store) Read(q Queue, from int64, opts ...ReadOption) iter.Seq2[Record, error] {
	return s.read(context.Background(), q, from, opts, false)
}

// Follow is [Store.Read], but at the end it waits for more. It ends by yielding
// ctx's error, ErrClosed, or ErrNotFound if the topic is deleted. The topic must
// exist when it begins; [Store.CreateTopic] sees to that. A read-only store never
// gets more.
func (s *Store) Follow(ctx context.Context, q Queue, from int64, opts ...ReadOption) iter.Seq2[Record, error] {
	return s.read(ctx, q, from, opts, true)
}

func (s *Store) read(ctx context.Context, q Queue, from int64, opts []ReadOption, follow bool) iter.Seq2[Record, error] {
	var tags []string
	for _, opt := range opts {
		tags = append(tags, opt.tags...)
	}
	return func(yield func(Record, error) bool) {
		queue, err := s.queue(q)
		if err = cmp.Or(s.checkWith(ctx), err); err == nil {
			r := s.engine.Reader(queue, from, tags)
			if from == Newest {
				r.Next = queue.Visible.Load()
			}
			if !follow {
				r.End = queue.Visible.Load()
			}
			err = yieldRecords(ctx, r, queue, follow, yield)
		}
		if err != nil {
			yield(Record{}, err)
		}
	}
}

// yieldRecords returns the error that ends the loop, unless the caller ended it.
func yieldRecords(ctx context.Context, r *engine.Reader, q *state.Queue, follow bool, yield func(Record, error) bool) error {
	var records []Record
	for oldest := r.Next == Oldest; ctx.Err() == nil; {
		if oldest {
			r.Next = q.First.Load()
		}
		var err error
		records, err = r.Fill(records[:0], nil, engine.ChunkSize)
		if oldest && errors.Is(err, ErrOutOfRange) && r.Next < q.First.Load() {
			continue // the oldest has changed in the meantime
		}
		oldest = false
		for i := range records {
			if !yield(records[i], nil) {
				return nil
			}
			if follow && ctx.Err() != nil {
				return ctx.Err()
			}
		}
		switch {
		case errors.Is(err, ErrCorrupt):
			if !yield(Record{Message: Message{Topic: q.Topic.Name}, QueueID: q.ID, Offset: r.Next}, err) {
				return nil
			}
			r.Next++
		case err != nil:
			return err
		case r.More():
		case !follow:
			return nil
		default:
			if err := r.Wait(ctx); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}
