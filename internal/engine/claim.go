package engine

import (
	"context"
	"fmt"
	"time"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// maxPooled bounds the memory that a draft or a parcel keeps for its next use.
const maxPooled = 8 << 20

// claim is what drafts and parcels have in common: an append's bid for room in the log.
type claim struct {
	class  class
	size   int
	clock  clock
	began  time.Duration // by that clock
	waited bool          // its caller wants it durable
	shed   bool          // it has had spares given up once
	spared bool          // it has waited for a spare once
	swept  bool          // it has waited for retention once

	stored     bool
	end        int64 // what must be durable before the append is
	timeWeight int64 // how many commits this one's duration stands for
}

func (c *claim) begin(class class) {
	c.clock.read()
	c.class, c.size, c.began = class, 0, c.clock.elapsed
	c.swept, c.shed, c.spared, c.stored = false, false, false, false
}

// Stored reports whether the append is in the log, even if Commit then failed to see
// it durable.
func (c *claim) Stored() bool { return c.stored }

// await waits, under FlushSync, until an append is durable, or just asks for that.
func (e *Engine) await(ctx context.Context, c *claim) (err error) {
	switch {
	case e.cfg.Log.Async:
	case c.waited:
		err = e.log.Wait(ctx, c.end)
	default:
		err = e.log.StartFlush()
	}
	if c.timeWeight > 0 {
		c.clock.read()
		e.putTime.Add(c.timeWeight * int64(c.clock.elapsed-c.began))
	}
	return err
}

// clock tells the time at half the cost of time.Now, which reads two clocks. It reads
// the wall clock, and so notices a step of it, only once a millisecond.
type clock struct {
	millis  int64         // Unix time at the last reading
	elapsed time.Duration // since the first

	wall        time.Time
	wallElapsed time.Duration // elapsed, when wall was read
	wallNanos   int64
}

func (c *clock) read() {
	since := time.Since(c.wall)
	if since < 0 || since >= time.Millisecond {
		c.readWall()
		since = 0
	}
	c.elapsed = c.wallElapsed + since
	c.millis = (c.wallNanos + int64(since)) / 1e6
}

func (c *clock) readWall() {
	now := time.Now()
	if !c.wall.IsZero() {
		c.wallElapsed += now.Sub(c.wall)
	}
	c.wall, c.wallNanos = now, now.UnixNano()
}

// time returns the last reading.
func (c *clock) time() time.Time { return c.wall.Add(c.elapsed - c.wallElapsed) }

// AnyQueue leaves the choice of queue to the store.
const AnyQueue = -1

// route is what decides a message's queue.
type route struct {
	queue   int // or AnyQueue
	sharded bool
	shard   uint64
}

// choose picks a queue of t, which is nil if it is about to be created.
func (r *route) choose(t *state.Topic, name string) (int, error) {
	queues := 1
	if t != nil {
		queues = len(t.Queues)
	}
	switch {
	case r.queue >= queues:
		return 0, fmt.Errorf("%w: topic %q has queues 0 to %d, and no queue %d", errs.ErrInvalid, name, queues-1, r.queue)
	case r.queue != AnyQueue:
		return r.queue, nil
	case queues == 1:
		return 0, nil
	case r.sharded:
		return int(r.shard % uint64(queues)), nil
	}
	return t.Turn, nil
}

// advance moves t's round robin on, and reports true, if that is what chose the queue.
func (r *route) advance(t *state.Topic) bool {
	if t == nil || len(t.Queues) == 1 || r.queue != AnyQueue || r.sharded {
		return false
	}
	t.Turn++
	if t.Turn == len(t.Queues) {
		t.Turn = 0
	}
	return true
}
