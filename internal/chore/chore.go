// Package chore runs a job on a goroutine of its own, when it is asked or when the job
// said it would be due. So an idle store does nothing at all.
package chore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/millrace/millrace/internal/errs"
)

// Never is what a Job returns if it is not due by itself.
const Never = time.Duration(-1)

// Soon is how long AskSoon waits, and so gathers the reasons that are not urgent. A job
// that fails is tried again after as long.
const Soon = time.Second

// Job is one run of a chore. It returns when the next is due.
type Job func() (dueIn time.Duration, err error)

// Chore is the handle of a job. It may be asked before it is served.
type Chore struct {
	name     string
	open     context.Context
	patience time.Duration

	wanted   chan struct{}
	requests chan chan<- error
	soon     *time.Timer
	armed    atomic.Bool // soon is running, and no run has begun since it was started
}

// New returns a chore that lasts until open ends. Await waits for at most patience.
func New(open context.Context, name string, patience time.Duration) *Chore {
	c := &Chore{name: name, open: open, patience: patience, wanted: make(chan struct{}, 1), requests: make(chan chan<- error)}
	c.soon = time.NewTimer(Soon)
	c.soon.Stop()
	return c
}

// Ask has the job run once more. It never blocks.
func (c *Chore) Ask() {
	select {
	case c.wanted <- struct{}{}:
	default:
	}
}

// AskSoon has the job run within Soon. It never blocks, and is cheap to repeat.
func (c *Chore) AskSoon() {
	if !c.armed.Load() && !c.armed.Swap(true) {
		c.soon.Reset(Soon)
	}
}

// Await waits for a run that begins after the call, and returns its error.
func (c *Chore) Await(ctx context.Context) error {
	timeout := time.NewTimer(c.patience)
	defer timeout.Stop()
	reply := make(chan error, 1)
	for requests := c.requests; ; {
		select {
		case requests <- reply:
			requests = nil
		case err := <-reply:
			return err
		case <-ctx.Done():
			return ctx.Err()
		case <-c.open.Done():
			return errs.ErrClosed
		case <-timeout.C:
			return fmt.Errorf("%w: %s has not made room in %v", errs.ErrFull, c.name, c.patience)
		}
	}
}

// Serve runs the job whenever it should, until the chore's context ends.
func (c *Chore) Serve(job Job, logger *slog.Logger) {
	due := time.NewTimer(time.Hour)
	due.Stop()
	defer due.Stop()
	defer c.soon.Stop()
	failing := false
	for {
		replies := c.next(due.C)
		if c.open.Err() != nil {
			return
		}
		c.armed.Store(false)
		dueIn, err := job()
		if c.open.Err() != nil {
			return
		}
		for _, reply := range replies {
			reply <- err
		}
		if err != nil && !errors.Is(err, errs.ErrFailed) { // which has been reported, and is final
			dueIn = Soon
			if !failing {
				logger.Error(c.name+" failed, and will be tried again", "error", err)
			}
		}
		failing = err != nil
		due.Stop()
		if dueIn >= 0 {
			due.Reset(dueIn)
		}
	}
}

// next waits for a reason to run, and returns all who wait for that run.
func (c *Chore) next(due <-chan time.Time) (replies []chan<- error) {
	select {
	case reply := <-c.requests:
		replies = append(replies, reply)
	case <-c.wanted:
	case <-c.soon.C:
	case <-due:
	case <-c.open.Done():
	}
	for {
		select {
		case reply := <-c.requests:
			replies = append(replies, reply)
		default:
			return replies
		}
	}
}

// Until returns how long to sleep for a time in Unix milliseconds. Timers follow the
// monotonic clock, so a long sleep is cut short to notice a step of the wall clock.
func Until(now time.Time, due int64) time.Duration {
	left := time.UnixMilli(due).Sub(now)
	return max(min(left, max(time.Minute, left/1000)), 0)
}
