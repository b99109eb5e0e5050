package millrace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/state"
)

// Where a read may start, besides at an offset. They are far from -1, so that a
// slip in arithmetic is ErrOutOfRange and not one of these.
const (
	// Oldest is the first message that the queue still has.
	Oldest int64 = reader.Oldest
	// Newest is the queue's end when the loop begins: only what is put later, or with
	// Backward all that is there.
	Newest int64 = reader.Newest
)

// ReadOption adjusts a read. The zero ReadOption does nothing.
type ReadOption struct {
	tags     []string
	backward bool
}

// WithTags reads only the messages that have one of the tags. The tag "" stands
// for none. With no tags at all, every message is read.
func WithTags(tags ...string) ReadOption { return ReadOption{tags: slices.Clone(tags)} }

// Backward makes [Store.Read] or [Store.Scan] go down to the oldest message, beginning with the one
// at an offset or, from [Newest] or the queue's end, with the newest. Retention that meets the loop
// just ends it. For any other call it is ErrInvalid.
func Backward() ReadOption { return ReadOption{backward: true} }

func sumOf(opts []ReadOption) (sum ReadOption) {
	for _, opt := range opts {
		sum.tags, sum.backward = append(sum.tags, opt.tags...), sum.backward || opt.backward
	}
	return sum
}

func (s *Store) queue(q Queue) (*state.Queue, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	return s.engine.Journal.Queue(q.Topic, q.ID)
}

// Bounds returns the offset of a queue's oldest message, and the offset after its
// newest. They are equal if it is empty. Messages between them may have been dropped.
func (s *Store) Bounds(q Queue) (first, next int64, err error) {
	queue, err := s.queue(q)
	if err != nil {
		return 0, 0, err
	}
	first = queue.Oldest()
	next = queue.Visible.Load()
	return min(first, next), next, nil
}

// Get returns the message at an offset. One that has been dropped, or that [Repair] gave
// up, is ErrNotFound. An offset outside the queue's bounds is ErrOutOfRange.
func (s *Store) Get(q Queue, offset int64) (Record, error) {
	queue, err := s.queue(q)
	if err != nil {
		return Record{}, err
	}
	r := s.engine.Records.Reader(queue, offset, nil)
	r.End = offset + 1
	if next := queue.Visible.Load(); offset < 0 || offset >= next {
		return Record{}, queue.OutOfRange(offset, queue.Oldest(), next)
	}
	if !queue.Has(offset) {
		return Record{}, queue.Dropped(offset)
	}
	err = r.Load(0)
	var rec Record
	found := false
	if err == nil {
		found, err = r.Step(&rec)
	}
	if !found {
		return Record{}, cmp.Or(err, queue.Dropped(offset))
	}
	return rec, nil
}

// Read yields a queue's messages in order, from an offset, [Oldest] or [Newest]
// to where the queue ends when the loop begins.
//
// A damaged message yields its error, with a Record that has only its place, and
// the loop may go on. Any other error ends it: ErrOutOfRange if from is outside
// the bounds or retention overtakes the loop, ErrNotFound if there is no such queue.
func (s *Store) Read(q Queue, from int64, opts ...ReadOption) iter.Seq2[Record, error] {
	ctx, sum := context.Background(), sumOf(opts)
	return records(ctx, func() (walk, error) { return s.walk(ctx, q, from, sum, false) })
}

// Follow is [Store.Read], but at the end it waits for more. It ends by yielding
// ctx's error, ErrClosed, or ErrNotFound if the topic is deleted. The topic must
// exist when it begins; [Store.CreateTopic] sees to that. A read-only store gets more
// at each [Store.Refresh].
func (s *Store) Follow(ctx context.Context, q Queue, from int64, opts ...ReadOption) iter.Seq2[Record, error] {
	sum := sumOf(opts)
	return records(ctx, func() (walk, error) { return s.walk(ctx, q, from, sum, true) })
}

// ReadTopic is [Store.Read] for all of a topic's queues together, in the order in which the messages
// were stored. It begins with those stored at or after since, as [Store.OffsetAt] has it, or if that is
// the zero time with the oldest.
func (s *Store) ReadTopic(topic string, since time.Time, opts ...ReadOption) iter.Seq2[Record, error] {
	sum, from := sumOf(opts), int64(math.MinInt64)
	if !since.IsZero() {
		from = record.Millis(since)
	}
	return records(context.Background(), func() (w walk, err error) {
		if err := s.check(); err != nil {
			return w, err
		}
		if sum.backward {
			return w, fmt.Errorf("%w: Backward is not for ReadTopic", ErrInvalid)
		}
		w.Reader, w.picker, err = s.engine.Records.Merged(topic, from, sum.tags)
		return w, err
	})
}

func records(ctx context.Context, begin func() (walk, error)) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		w, err := begin()
		if err != nil {
			yield(Record{}, err)
			return
		}
		w.ReadsAhead = w.picker == nil
		defer w.Release()
		var rec Record
		for {
			found, err := w.step(ctx, &rec)
			switch {
			case found:
				if !yield(rec, nil) {
					return
				}
			case err == nil:
				return
			case !isDamage(err):
				yield(Record{}, err)
				return
			case !yield(placeOf(Queue(w.Queue().Ref()), w.skip()), err):
				return
			}
		}
	}
}

func isDamage(err error) bool { return errors.Is(err, ErrCorrupt) }

// placeOf returns the Record of a message that cannot be read.
func placeOf(q Queue, offset int64) Record {
	return Record{Message: Message{Topic: q.Topic}, QueueID: q.ID, Offset: offset}
}
