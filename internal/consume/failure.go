package consume

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/millrace/millrace/internal/delivery"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// Verdict is a handler's error that says what should become of the message.
type Verdict struct {
	Cause error
	Dead  bool
	After time.Duration // unless Dead
}

func (v *Verdict) Error() string {
	switch {
	case v.Cause != nil:
		return v.Cause.Error()
	case v.Dead:
		return "the handler gave up"
	}
	return fmt.Sprintf("the handler asked for a retry after %v", v.After)
}

func (v *Verdict) Unwrap() error { return v.Cause }

// DefaultBackoff is RocketMQ's: retry n waits for delay level n+2.
func DefaultBackoff(retry int) time.Duration {
	return prop.DelayLevels[min(max(retry, 1), len(prop.DelayLevels)-2)+1]
}

// settle deals with a failed delivery, and returns how many of its records are
// now finished, having been copied for a retry or as dead letters.
func (w *worker) settle(failure error) (finished int, err error) {
	defer w.recoverTo(&err) // Backoff and the error's methods are the user's code too
	verdict, _ := errors.AsType[*Verdict](failure)
	if verdict == nil && (w.ctx.Err() != nil || w.s.ctx.Err() != nil) {
		return 0, nil // interrupted, which uses up no retry
	}
	ctx, office := context.WithoutCancel(w.ctx), w.s.office
	wait := func(retries int) time.Duration {
		if verdict != nil {
			return verdict.After
		}
		return w.call.Backoff(retries + 1)
	}
	for _, t := range w.tickets {
		f := delivery.Failure{
			Source: w.lane.Source, Epoch: w.epoch, Offsets: t.offsets, Retries: t.retries, Reason: fmt.Sprint(failure),
			Origin: prop.Place{Topic: w.call.Topic, Queue: t.queue, N: t.offset},
		}
		switch {
		case verdict != nil && verdict.Dead || t.retries >= w.call.MaxRetries:
			err = office.DeadLetter(ctx, f)
		case w.s.ordered:
			rest := state.Range{From: t.offsets.From, To: w.tickets[len(w.tickets)-1].offsets.To}
			stall := state.Stall{Range: rest, Retries: t.retries + 1, Due: delivery.DueAfter(time.Now(), wait(t.retries))}
			return finished, office.Stall(ctx, f, stall)
		default:
			err = office.Retry(ctx, f, wait(t.retries))
		}
		if err != nil {
			return finished, err
		}
		finished++
	}
	return finished, nil
}
