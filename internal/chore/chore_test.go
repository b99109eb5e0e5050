package chore_test

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace/internal/chore"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/testkit/check"
)

const patience = time.Minute

// serve returns a chore, and a function that lets time pass and counts its runs.
func serve(open context.Context, job func(run int64) (time.Duration, error)) (*chore.Chore, func(time.Duration) int64) {
	var runs atomic.Int64
	c := chore.New(open, "the job", patience)
	go c.Serve(func() (time.Duration, error) { return job(runs.Add(1)) }, slog.New(slog.DiscardHandler))
	return c, func(d time.Duration) int64 {
		time.Sleep(d)
		synctest.Wait()
		return runs.Load()
	}
}

func TestItRunsOnlyWhenAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, runsAfter := serve(t.Context(), func(int64) (time.Duration, error) { return chore.Never, nil })
		check.Equal(t, runsAfter(24*time.Hour), 0)
		c.Ask()
		check.Equal(t, runsAfter(0), 1)

		c.AskSoon()
		check.Equal(t, runsAfter(chore.Soon/2), 1)
		c.AskSoon() // does not put it off
		check.Equal(t, runsAfter(chore.Soon/2), 2)
		check.Equal(t, runsAfter(24*time.Hour), 2)
	})
}

func TestItRunsAgainWhenDueOrAfterAFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		failure := errors.New("no")
		c, runsAfter := serve(t.Context(), func(run int64) (time.Duration, error) {
			switch run {
			case 1:
				return chore.Never, failure
			case 2:
				return time.Hour, nil
			}
			return chore.Never, errs.ErrFailed
		})
		check.Is(t, c.Await(t.Context()), failure)
		check.Equal(t, runsAfter(chore.Soon), 2)
		check.Equal(t, runsAfter(time.Hour-1), 2)
		check.Equal(t, runsAfter(1), 3)
		check.Equal(t, runsAfter(time.Hour), 3) // a failed log stays so
	})
}

func TestAwaitWaitsForARunThatBeginsAfterIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, runsAfter := serve(t.Context(), func(int64) (time.Duration, error) {
			time.Sleep(time.Second)
			return chore.Never, nil
		})
		c.Ask()
		check.Equal(t, runsAfter(0), 1)
		check.OK(t, c.Await(t.Context()))
		check.Equal(t, runsAfter(0), 2)
	})
}

func TestAwaitGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		open, shut := context.WithCancel(t.Context())
		c := chore.New(open, "the job", patience)
		check.Is(t, c.Await(t.Context()), errs.ErrFull, "the job")
		shut()
		check.Is(t, c.Await(t.Context()), errs.ErrClosed)
	})
}
