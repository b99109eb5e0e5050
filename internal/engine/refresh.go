package engine

import (
	"context"
	"errors"
	"sync"

	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/vfs"
)

// refresher is what a read-only store needs to follow its writer.
type refresher struct {
	mu        sync.Mutex
	outOfStep bool
}

// Refresh brings a read-only store up to its writer.
//
// Mostly it applies the new records. Once for each of the writer's checkpoints it opens the store
// again instead, and takes over the result. That is how it learns of files that have been removed
// or packed, and how index entries leave its memory.
func (e *Engine) Refresh() error {
	if !e.Journal.ReadOnly {
		return e.Journal.CheckOpen()
	}
	return e.whileOpen(context.Background(), func(ctx context.Context) error {
		r := &e.refresher
		r.mu.Lock()
		defer r.mu.Unlock()
		caughtUp, err := e.catchUp()
		if caughtUp || err != nil {
			return err
		}
		r.outOfStep = true
		if err := e.reload(ctx); err != nil {
			return err
		}
		r.outOfStep = false
		return e.Space.Measure() // which nobody else does in a read-only store
	})
}

func (e *Engine) catchUp() (caughtUp bool, err error) {
	j := e.Journal
	if e.refresher.outOfStep || e.Takeover.Previewed() {
		return false, nil
	}
	if saved, err := j.Backstage.HasNewCheckpoint(); saved || err != nil {
		return false, err
	}
	err = j.Follower.CatchUp()
	if errors.Is(err, journal.ErrOutOfStep) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	// On a full disk the writer removes files with no checkpoint.
	if _, err := j.FS.Size(j.SegmentPath(j.Log.End())); err != nil {
		return false, vfs.IgnoreMissing(err)
	}
	saved, err := j.Backstage.HasNewCheckpoint() // it may have removed what was next
	return !saved, err
}

func (e *Engine) reload(ctx context.Context) error {
	later, err := open(ctx, e.Journal.Dir, e.config, refreshing)
	if err != nil {
		return err
	}
	err = e.Journal.Follower.Become(later.Journal)
	if err == nil {
		e.Takeover.Become(later.Takeover)
		e.Indexes.Become(later.Indexes)
	}
	return errors.Join(err, later.Close())
}
