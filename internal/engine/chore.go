package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/millrace/millrace/internal/errs"
)

// chore is a job that has a goroutine of its own, and runs when asked or when it
// said it would be due. So an idle store does nothing at all.
type chore struct {
	name     string
	run      func() (dueIn time.Duration, err error) // never is negative
	wanted   chan struct{}
	requests chan chan<- error
}

const (
	never      = time.Duration(-1)
	retryAfter = time.Second
)

func (e *Engine) makeChores() {
	newChore := func(name string, run func() (time.Duration, error)) chore {
		return chore{name, run, make(chan struct{}, 1), make(chan chan<- error)}
	}
	e.spiller = newChore("writing indexes", func() (time.Duration, error) { return never, e.spill() })
	e.checkpointer = newChore("saving a checkpoint", func() (time.Duration, error) { return never, e.checkpoint(e.ctx) })
	e.sweeper = newChore("retention", e.sweep)
	e.deliverer = newChore("delivering delayed messages", e.deliverDue)
}

func (e *Engine) startChores() {
	for _, c := range []*chore{&e.spiller, &e.checkpointer, &e.sweeper, &e.deliverer} {
		e.background.Go(func() { e.serve(c) })
	}
	e.sweeper.ask()
	e.deliverer.ask()
}

func (e *Engine) serve(c *chore) {
	timer := time.NewTimer(time.Hour)
	timer.Stop()
	defer timer.Stop()
	for failing := false; e.ctx.Err() == nil; {
		var replies []chan<- error
		select {
		case reply := <-c.requests:
			replies = append(replies, reply)
		case <-c.wanted:
		case <-timer.C:
		case <-e.ctx.Done():
			return
		}
		for more := true; more; {
			select {
			case reply := <-c.requests:
				replies = append(replies, reply)
			default:
				more = false
			}
		}

		dueIn, err := c.run()
		if e.ctx.Err() != nil {
			return
		}
		for _, reply := range replies {
			reply <- err
		}
		if err != nil && !errors.Is(err, errs.ErrFailed) { // which has been reported, and is final
			if dueIn = retryAfter; !failing {
				e.cfg.Logger.Error(c.name+" failed, and will be tried again", "error", err)
			}
		}
		failing = err != nil
		if timer.Stop(); dueIn >= 0 {
			timer.Reset(dueIn)
		}
	}
}

// ask has the chore run soon.
func (c *chore) ask() {
	select {
	case c.wanted <- struct{}{}:
	default:
	}
}

// awaitChore waits for a run of the chore that begins after the call.
func (e *Engine) awaitChore(ctx context.Context, c *chore) error {
	timeout := time.NewTimer(e.patience())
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
		case <-e.ctx.Done():
			return errs.ErrClosed
		case <-timeout.C:
			return fmt.Errorf("%w: %s has not made room in %v", errs.ErrFull, c.name, e.patience())
		}
	}
}
