package millrace

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/millrace/millrace/internal/consume"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// Subscription says what a group consumes, and how. Only Group and Topic are
// required. Calls that run at once for the same group and topic share the work,
// and must agree on Tags and Ordered.
type Subscription struct {
	// The topic need not exist yet. Each group gets every message.
	Group, Topic string
	// Tags, if there are any, are the only ones delivered. Each is matched exactly.
	Tags []string
	// Workers is how many handlers this call runs at once, up to 65,536. Zero is 1.
	Workers int
	// Ordered delivers one at a time in each queue, and retries in place.
	Ordered bool
	// MaxRetries is how often a message comes back before it is a dead letter.
	// Zero is 16, and negative is none.
	MaxRetries int
	// Backoff returns the wait before a retry, counted from 1. Nil is RocketMQ's:
	// 10 s, 30 s, 1 to 10 minutes, 20 and 30 minutes, 1 and 2 hours.
	Backoff func(retry int) time.Duration
	// BatchSize is the most that ConsumeBatch delivers at once. Zero is 32.
	BatchSize int
	// FromNewest starts a group that is new to the topic after the messages that
	// are there. Otherwise it starts at the oldest.
	FromNewest bool
}

// Consume calls h for each message of a topic, at least once, from the group's
// committed offsets on. If h returns nil the message is finished. If it returns an
// error or panics, the message is retried, and in the end goes to
// [DeadLetterTopic]; [RetryAfter] and [DeadLetterNow] steer that.
//
// Consume blocks until ctx ends, and returns its error once the running handlers
// have returned and their progress is committed. A handler that fails after ctx
// has ended uses up no retry. Consume also ends with ErrClosed, with ErrFailed, or
// with the *CorruptError of a damaged message, which it never skips.
func (s *Store) Consume(ctx context.Context, sub Subscription, h func(context.Context, Record) error) error {
	call, err := s.call(ctx, sub, h != nil)
	if err != nil {
		return err
	}
	call.Handle, call.BatchSize = h, 1
	return s.engine.Consumers.Run(ctx, call)
}

// ConsumeBatch is [Store.Consume] with up to sub.BatchSize messages at a time. It
// does not wait to fill a batch. An error fails every message of the batch.
//
// A batch is either consecutive messages of one queue, or retries.
func (s *Store) ConsumeBatch(ctx context.Context, sub Subscription, h func(context.Context, []Record) error) error {
	call, err := s.call(ctx, sub, h != nil)
	if err != nil {
		return err
	}
	call.HandleBatch = h
	return s.engine.Consumers.Run(ctx, call)
}

func (s *Store) call(ctx context.Context, sub Subscription, hasHandler bool) (c consume.Call, err error) {
	const maxWorkers, maxBatch = 1 << 16, 1 << 20
	switch err := s.checkWith(ctx); {
	case err != nil:
		return c, err
	case !hasHandler:
		return c, fmt.Errorf("%w: the handler is nil", ErrInvalid)
	case sub.Workers < 0 || sub.Workers > maxWorkers:
		return c, fmt.Errorf("%w: Workers %d is not from 0 to %d", ErrInvalid, sub.Workers, maxWorkers)
	case sub.BatchSize < 0 || sub.BatchSize > maxBatch:
		return c, fmt.Errorf("%w: BatchSize %d is not from 0 to %d", ErrInvalid, sub.BatchSize, maxBatch)
	}
	if sub.Backoff == nil {
		sub.Backoff = consume.DefaultBackoff
	}
	return consume.Call{
		Owner: state.Owner{Group: sub.Group, Topic: sub.Topic}, Tags: slices.Compact(slices.Sorted(slices.Values(sub.Tags))),
		Ordered: sub.Ordered, FromNewest: sub.FromNewest, Backoff: sub.Backoff,
		Workers: cmp.Or(sub.Workers, 1), MaxRetries: cmp.Or(sub.MaxRetries, 16), BatchSize: cmp.Or(sub.BatchSize, 32),
	}, nil
}

// RetryAfter returns an error for a handler to return, or to wrap: the message
// comes back after d instead of after the backoff. It still counts as a retry.
// The cause may be nil.
func RetryAfter(d time.Duration, cause error) error { return &consume.Verdict{Cause: cause, After: d} }

// DeadLetterNow returns an error for a handler to return, or to wrap: the message
// becomes a dead letter without more retries. The cause may be nil.
func DeadLetterNow(cause error) error { return &consume.Verdict{Cause: cause, Dead: true} }

// DeadLetterTopic returns the topic of a group's dead letters. It is an ordinary
// topic, which the first of them creates. Their records have DeadLetter set.
func DeadLetterTopic(group string) string { return prop.DeadLetterPrefix + group }

// Redrive moves a group's dead letters back to that group alone, with Retries at
// zero, and returns how many it moved. Each moves exactly once. One whose topic no
// longer exists stays a dead letter.
func (s *Store) Redrive(ctx context.Context, group string) (int, error) {
	if err := s.checkWith(ctx); err != nil {
		return 0, err
	}
	return s.engine.Office.Redrive(ctx, group)
}
