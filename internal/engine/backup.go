package engine

import (
	"cmp"
	"context"

	"github.com/millrace/millrace/commitlog"
)

// Backup copies the log into dir, with a checkpoint that has no indexes.
func (e *Engine) Backup(ctx context.Context, dir string) error {
	return e.whileHeld(ctx, func(ctx context.Context) error {
		e.mu.Lock()
		im, end := e.capture()
		e.mu.Unlock()
		return e.log.Backup(ctx, dir, commitlog.Checkpoint{LogOffset: end, Data: im.encode()})
	})
}

// whileHeld calls copyOut while no segment is deleted. Its context also ends when
// the store closes, and Close waits for it.
func (e *Engine) whileHeld(ctx context.Context, copyOut func(context.Context) error) error {
	e.mu.Lock()
	err := cmp.Or(e.checkOpen(), ctx.Err())
	if err == nil {
		e.background.Add(1)
		defer e.background.Done()
	}
	e.mu.Unlock()
	if err != nil {
		return err
	}
	if e.CheckWritable() == nil {
		// Let retention have its turn, or copies in a loop would starve it. If it
		// fails that has been logged, and is no reason not to make a copy.
		_ = e.awaitChore(ctx, &e.sweeper)
	}
	defer e.hold()()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(e.ctx, cancel)()
	if err := copyOut(ctx); err != nil {
		return cmp.Or(e.checkOpen(), err)
	}
	return nil
}
