package engine

import (
	"errors"
	"time"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// deliverDue copies pending messages that are due to their queues.
func (e *Engine) deliverDue() (dueIn time.Duration, err error) {
	const atOnce = 256
	now := time.Now()
	e.mu.Lock()
	earliest, waiting := e.state.Schedule.Earliest()
	due, before := e.state.Schedule.Due(now.UnixMilli(), atOnce), e.log.End()
	targets := make([]delivery, len(due))
	for i, p := range due {
		t := e.state.Topics[p.Topic]
		targets[i] = delivery{p.Key, t, len(t.Queues)}
	}
	e.mu.Unlock()
	if !waiting {
		return never, nil
	}
	if len(due) == 0 {
		return untilDue(now, earliest.Due), nil
	}
	if err := e.deliver(targets, before); err != nil {
		return never, err
	}
	return 0, nil
}

// untilDue returns how long to sleep for a due time. Timers follow the monotonic
// clock, so a long sleep is cut short to notice a step of the wall clock.
func untilDue(now time.Time, due int64) time.Duration {
	left := time.UnixMilli(due).Sub(now)
	return max(min(left, max(time.Minute, left/1000)), 0)
}

type delivery struct {
	state.Key
	topic  *state.Topic
	queues int
}

// deliver appends as many of the deliveries as fit, with the watermark that ends
// their wait. Being one append, each is made exactly once.
func (e *Engine) deliver(deliveries []delivery, before int64) error {
	const firedRoom, enough = 192, 1 << 20
	d := e.Draft()
	defer d.Release()
	fired := &state.Fired{Before: before}
	var lost []error
	for _, next := range deliveries {
		raw, err := e.log.Read(next.LogOffset)
		switch {
		case next.topic.Deleted.Load():
		case errors.Is(err, errs.ErrCorrupt):
			lost = append(lost, err)
		case err != nil:
			return err
		case d.Len() > 0 && (len(raw.Bytes())+firedRoom > d.room() || len(d.buf) > enough):
			return e.finishDelivery(d, fired, lost)
		default:
			to, _ := prop.ParsePlace(string(raw.Properties().Get(prop.Target))) // it parsed when it was scheduled
			fields := fieldsToCopy(raw, next.topic.Name, prop.Retry, prop.Dead, prop.Reason)
			if _, err := d.addCopy(&fields, to.Queue%next.queues, whileExists(next.topic)); err != nil {
				return err
			}
		}
		fired.Through = next.Key
	}
	return e.finishDelivery(d, fired, lost)
}

func (e *Engine) finishDelivery(d *Draft, fired *state.Fired, lost []error) error {
	if err := d.commitWith(e.ctx, fired, nil); err != nil {
		return err
	}
	for _, err := range lost {
		e.cfg.Logger.Error("a delayed message or retry is damaged, and cannot be delivered", "error", err)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.counters.Undeliverable += int64(len(lost))
	return nil
}
