package engine

import (
	"context"
	"fmt"
	"time"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// writeSnapshot appends the whole state to the log, after which the ops before it
// are no longer needed. It returns the log offsets that the snapshot lies within.
func (e *Engine) writeSnapshot(ctx context.Context) (state.Range, error) {
	d := e.Draft()
	defer d.Release()
	e.mu.Lock()
	data, done := e.image().Snapshot(), make(chan struct{})
	e.snapshotting, e.snapshotDone, e.reviewAt = &d.claim, done, 0
	e.mu.Unlock()
	defer func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.snapshotting = nil
		close(done)
	}()

	var span state.Range
	partSize := int(min(e.segmentSize/4, 1<<20))
	for i := 0; len(data) > 0; i++ {
		n := min(len(data), partSize)
		d.reset()
		if err := d.Op(&state.SnapshotPart{Index: i, Last: n == len(data), Data: data[:n]}, nil); err != nil {
			return span, err
		}
		if err := d.Commit(ctx, false); err != nil {
			return span, err
		}
		if data, span.To = data[n:], d.end; i == 0 {
			span.From = d.Result(0).LogOffset
		}
	}
	return span, nil
}

func (e *Engine) awaitSnapshot(ctx context.Context) error {
	e.mu.Lock()
	done := e.snapshotDone
	e.mu.Unlock()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(e.patience()):
		return fmt.Errorf("%w: the disk has not taken a snapshot of the state in %v", errs.ErrFull, e.patience())
	}
}

func (e *Engine) image() *state.Image { return e.state.Capture(func(work func()) { work() }) }
