// Package recovery owns the way from a log to its state, and what shortens it: it saves
// checkpoints, and at Open loads the last one and replays the log from there.
package recovery

import (
	"context"
	"math"
	"sync"
	"sync/atomic"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
)

// indexesAtClose is how many indexes Close makes durable. The next Open gets the entries
// of any others from the log, which is far quicker than creating and syncing their files.
const indexesAtClose = 2048

// Checkpointer saves checkpoints.
type Checkpointer struct {
	j       *journal.Journal
	indexes *index.Indexes
	savedTo atomic.Int64

	mu   sync.Mutex // one at a time; taken before any lock of the indexes
	last edition
}

// edition is all that a checkpoint depends on. While it stays the same, so would that.
type edition struct {
	end, unlogged int64
	indexes       int
}

// NewCheckpointer returns that of a store whose last checkpoint is at a log offset.
func NewCheckpointer(j *journal.Journal, indexes *index.Indexes, at int64) *Checkpointer {
	c := &Checkpointer{j: j, indexes: indexes, last: edition{end: at}}
	c.savedTo.Store(at)
	return c
}

// SavedTo returns the log offset of the last checkpoint. It waits for none.
func (c *Checkpointer) SavedTo() int64 { return c.savedTo.Load() }

// Save saves the state, so that Open need replay only what follows. On a full disk it
// may use most of the reserve.
func (c *Checkpointer) Save(ctx context.Context) error { return c.save(ctx, math.MaxInt) }

// SavePast is Save, unless the last checkpoint, or the one under way, is at a log offset or beyond.
func (c *Checkpointer) SavePast(ctx context.Context, logOffset int64) error {
	if c.SavedTo() >= logOffset {
		return nil
	}
	c.mu.Lock()
	saved := c.SavedTo() >= logOffset
	c.mu.Unlock()
	if saved {
		return nil
	}
	return c.Save(ctx)
}

// SaveBoth leaves nothing of what either checkpoint had before.
func (c *Checkpointer) SaveBoth(ctx context.Context) error {
	for range 2 {
		c.mu.Lock()
		c.last.end = -1
		c.mu.Unlock()
		if err := c.Save(ctx); err != nil {
			return err
		}
	}
	return nil
}

// SaveAtClose is Save, in a time that does not grow with the number of busy queues.
func (c *Checkpointer) SaveAtClose() error { return c.save(context.Background(), indexesAtClose) }

func (c *Checkpointer) save(ctx context.Context, maxIndexes int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		err := c.try(ctx, maxIndexes)
		if !errs.IsFull(err) || !c.j.FreeForCheckpoint(ctx) {
			return err
		}
	}
}

// try makes the indexes durable, then the log, and only then writes the checkpoint that
// counts on both.
func (c *Checkpointer) try(ctx context.Context, maxIndexes int) error {
	tally := c.j.Tally()
	now := edition{tally.End, tally.Unlogged, c.indexes.Generation()}
	if now == c.last {
		return nil
	}
	c.last.end = -1 // until this one is saved
	capture, marks, err := c.indexes.Save(ctx, maxIndexes)
	if err != nil {
		return err
	}
	data := Encode(capture, marks, c.j.IndexFileSize)
	if err := c.j.Backstage.SaveCheckpoint(ctx, capture.End, data); err != nil {
		return err
	}
	c.last = edition{capture.End, capture.Unlogged, now.indexes}
	c.savedTo.Store(capture.End)
	c.j.Captor.NoteCheckpoint(capture, len(data))
	return nil
}
