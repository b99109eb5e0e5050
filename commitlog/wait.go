package commitlog

import (
	"context"
	"fmt"
	"time"

	"github.com/millrace/millrace/internal/errs"
)

// group is those who wait for one flush. They share a timer, since one each would
// be half of the work of a synchronous append.
type group struct {
	done chan struct{} // closed when the flush ends
	// alert is closed then too, or sooner if the first waiter's time is up.
	alert chan struct{}

	// Guarded by Log.mu.
	alarm *time.Timer
	ended bool
}

func newGroup() *group { return &group{done: make(chan struct{}), alert: make(chan struct{})} }

func (l *Log) endGroup(g *group) {
	l.mu.Lock()
	g.ended = true
	alerted := g.alarm != nil && !g.alarm.Stop()
	l.mu.Unlock()
	if close(g.done); !alerted {
		close(g.alert)
	}
}

// StartFlush makes all appends so far survive the process, and asks for them to be
// made durable without waiting for that.
func (l *Log) StartFlush() error {
	err := l.writeOut()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.askFlushTo(l.End())
	return err
}

// Sync waits until all appends so far are durable.
func (l *Log) Sync(ctx context.Context) error {
	l.mu.Lock()
	refusal := l.refusal
	l.mu.Unlock()
	if refusal != nil {
		return refusal
	}
	return l.Wait(ctx, l.End())
}

// Wait waits until all below a log offset is durable. If it gives up, with
// ErrFlushTimeout or the context's error, the records are still in the log.
func (l *Log) Wait(ctx context.Context, end int64) error {
	// An Async log may take several flushes, each of which has the whole timeout.
	for end > l.durable.Load() {
		g, err := l.join(end)
		if g == nil {
			return err
		}
		if err := l.await(ctx, g); err != nil && end > l.durable.Load() {
			return l.giveUp(end, err)
		}
	}
	return nil
}

// await waits for a group's flush to end.
func (l *Log) await(ctx context.Context, g *group) error {
	began := time.Now()
	if ended := ctx.Done(); ended == nil {
		<-g.alert // much cheaper than a select
	} else {
		select {
		case <-g.alert:
		case <-ended:
		}
	}
	select {
	case <-g.done:
		return ctx.Err()
	default:
	}

	timeout := time.NewTimer(l.opts.FlushTimeout - time.Since(began))
	defer timeout.Stop()
	select {
	case <-g.done:
		return ctx.Err()
	case <-ctx.Done():
		return ctx.Err()
	case <-timeout.C:
		return l.timedOut()
	}
}

// join returns the group whose flush will cover end, or nil if there is none to
// wait for.
func (l *Log) join(end int64) (*group, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case end <= l.durable.Load():
		return nil, nil
	case end > l.End():
		return nil, fmt.Errorf("%w: log offset %d is past the end, %d", errs.ErrOutOfRange, end, l.End())
	case l.failure != nil:
		return nil, l.failure
	case l.nextFlush.ended: // the flusher has stopped
		return nil, errs.ErrClosed
	}
	g := l.thisFlush
	if end > l.flushingTo {
		g = l.nextFlush
		l.askFlushTo(end)
	}
	if g.alarm == nil && !g.ended {
		g.alarm = time.AfterFunc(l.opts.FlushTimeout, func() { close(g.alert) })
	}
	return g, nil
}

// giveUp keeps Wait's promise that the records are in the log. A write can hang as
// a sync can, so one goroutine makes it for all, and they wait only briefly.
func (l *Log) giveUp(end int64, why error) error {
	const grace = 100 * time.Millisecond
	for late := time.After(grace); !l.opts.Async && l.written.Load() < end; {
		l.mu.Lock()
		if l.rescue == nil {
			l.rescue = make(chan struct{})
			go func() {
				_ = l.writeOut() // a failure is kept in l.failure
				l.mu.Lock()
				defer l.mu.Unlock()
				close(l.rescue)
				l.rescue = nil
			}()
		}
		done := l.rescue
		l.mu.Unlock()
		select {
		case <-done:
			if failure := l.Status().Failure; failure != nil {
				return failure
			}
		case <-late:
			return why
		}
	}
	return why
}

func (l *Log) timedOut() error {
	return fmt.Errorf("%w: the disk has not answered in %v", errs.ErrFlushTimeout, l.opts.FlushTimeout)
}
