// Package engine is the wiring. It opens a store by building its rooms in order, starts
// their chores, and closes them again. docs/architecture.md has the floor plan.
package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/millrace/millrace/internal/catalog"
	"github.com/millrace/millrace/internal/consume"
	"github.com/millrace/millrace/internal/delivery"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/migrate"
	"github.com/millrace/millrace/internal/poison"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/recovery"
	"github.com/millrace/millrace/internal/space"
	"github.com/millrace/millrace/internal/upkeep"
)

// Engine is an open store. Each room uses only those above it here.
type Engine struct {
	Journal     *journal.Journal
	Indexes     *index.Indexes
	Records     *reader.Records
	Checkpoints *recovery.Checkpointer
	Space       *space.Keeper
	Topics      *catalog.Catalog
	Office      *delivery.Office
	Scheduler   *delivery.Scheduler
	Guard       *poison.Guard
	Consumers   *consume.Manager
	Takeover    *migrate.Takeover
	// Opened says what Open found and did.
	Opened recovery.Report

	purpose   purpose
	config    Config
	refresher refresher

	mu         sync.Mutex // so that nothing joins background once Close waits for it
	cancel     context.CancelFunc
	background sync.WaitGroup
}

// Backup copies the store into dir.
func (e *Engine) Backup(ctx context.Context, dir string) error {
	return e.whileHeld(ctx, func(ctx context.Context) error {
		if e.Takeover.Previewed() {
			return fmt.Errorf("%w: this is a read-only look at a broker's store, whose delays and retries are not yet taken over", errs.ErrInvalid)
		}
		return upkeep.Backup(ctx, e.Journal, e.Indexes, dir)
	})
}

// Export writes a directory that a RocketMQ broker loads.
func (e *Engine) Export(ctx context.Context, dir string) error {
	return e.whileHeld(ctx, func(ctx context.Context) error {
		if err := e.Takeover.CheckDone(); err != nil {
			return err
		}
		return migrate.Export(ctx, e.Journal, dir)
	})
}

// Reclaim applies retention, and erases what has been dropped.
func (e *Engine) Reclaim(ctx context.Context) error { return e.whileOpen(ctx, e.Space.Reclaim) }

// whileHeld calls copyOut while no segment is removed.
func (e *Engine) whileHeld(ctx context.Context, copyOut func(context.Context) error) error {
	return e.whileOpen(ctx, func(ctx context.Context) error {
		if e.Journal.ReadOnly {
			e.refresher.mu.Lock()
			defer e.refresher.mu.Unlock()
		}
		if e.refresher.outOfStep {
			return fmt.Errorf("%w: the last Refresh has failed", errs.ErrConflict)
		}
		release := e.Space.Hold(ctx)
		defer release()
		return copyOut(ctx)
	})
}

// whileOpen does some work whose context also ends when the store closes. Close waits for it.
func (e *Engine) whileOpen(ctx context.Context, work func(context.Context) error) error {
	if err := e.join(ctx); err != nil {
		return err
	}
	defer e.background.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stop := context.AfterFunc(e.Journal.Ctx, cancel)
	defer stop()
	if err := work(ctx); err != nil {
		return cmp.Or(e.Journal.CheckOpen(), err)
	}
	return nil
}

func (e *Engine) join(ctx context.Context) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := cmp.Or(e.Journal.CheckOpen(), ctx.Err()); err != nil {
		return err
	}
	e.background.Add(1)
	return nil
}

// Close commits the consumers' progress, makes all appends durable, saves a checkpoint and
// lets go of the directory. If the disk hangs it returns, and lets go when the disk answers.
func (e *Engine) Close() error {
	consumersErr := e.Consumers.Close()
	return cmp.Or(e.close(), consumersErr)
}

func (e *Engine) close() error {
	j := e.Journal
	e.mu.Lock()
	err := j.CheckOpen()
	e.cancel()
	e.mu.Unlock()
	if err != nil {
		return err
	}
	j.Review() // no append gets past this

	flushErr := j.Log.Wait(context.Background(), j.Log.End())
	if flushErr == nil {
		flushErr = j.Backstage.CheckPlace()
	}
	done := make(chan error, 1)
	go func() { done <- e.shutDown(flushErr == nil) }()
	if errors.Is(flushErr, errs.ErrFlushTimeout) {
		return flushErr
	}
	// A checkpoint's cost grows with the queues, so allow for many.
	limit := max(j.Patience, 5*time.Second) + time.Duration(j.Tally().Queues)*50*time.Millisecond
	select {
	case err := <-done:
		return err
	case <-time.After(limit):
		return fmt.Errorf("%w: the messages are durable, but the disk has not taken the checkpoint", errs.ErrFlushTimeout)
	}
}

func (e *Engine) shutDown(flushed bool) error {
	e.Guard.Close()
	e.background.Wait()
	var checkpointErr error
	// Where Repair found no checkpoint it has not learned the dedup window. The next Open
	// will have to find the ids in the log.
	knowsIDs := e.purpose != repairing || e.Opened.Resumed
	if flushed && knowsIDs && !e.Journal.ReadOnly {
		checkpointErr = e.Checkpoints.SaveAtClose()
	}
	if errors.Is(checkpointErr, errs.ErrFull) { // the messages are safe without it
		e.Journal.Logger.Warn("no room for a checkpoint; the next Open will replay more of the log", "error", checkpointErr)
		checkpointErr = nil
	}
	e.Indexes.Close()
	recordsErr := e.Records.Close()
	return cmp.Or(e.Journal.Log.Close(), checkpointErr, recordsErr)
}
