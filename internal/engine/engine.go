// Package engine is the store without its public face: it ties the log, the
// indexes and the state together.
//
// Everything that changes a store is a Draft, committed as one atomic append
// (draft.go, commit.go). A Reader takes messages back out (reader.go). The other
// files are the background chores and the operator's tools, built on those two.
package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/dedup"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/keyindex"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// Config is the store's options, checked and with their defaults filled in.
type Config struct {
	Log            commitlog.Options
	MaxMessageSize int
	Compression    codec.Compression
	Policy         state.Policy
	MaxBytes       int64
	RejectWhenFull bool
	DedupWindow    time.Duration
	Logger         *slog.Logger

	// Verify builds no index, and Repair runs no chore.
	verifying, repairing bool
}

// Engine is an open store.
type Engine struct {
	cfg             Config
	fs              vfs.FS
	dir             string
	log             *commitlog.Log
	inner           backstage.Log
	keys            *keyindex.Index
	segmentSize     int64
	indexFileSize   int64
	origin          uint32
	recovery        Recovery
	drafts, parcels sync.Pool
	savedTo         atomic.Int64 // the log offset of the last checkpoint that was saved
	putTime         atomic.Int64

	ctx        context.Context // ends when Close begins
	cancel     context.CancelFunc
	background sync.WaitGroup

	spiller, checkpointer, sweeper, deliverer chore

	// Locks are taken in this order: checkpointMu, indexMu, mu, the log's.
	checkpointMu    sync.Mutex
	checkpointedAt  int64      // guarded by checkpointMu
	indexMu         sync.Mutex // held to write index files
	indexesReplaced bool       // since the last checkpoint; guarded by indexMu
	indexedTo       int64      // the log offset below which all entries are in files; the same
	reserve         reserve
	retention

	// mu is the append lock. It guards what follows, and is never held while
	// waiting for the disk.
	mu            sync.Mutex
	state         *state.State
	dedup         *dedup.Table
	lastTopic     *state.Topic // saves a map lookup on most puts
	storedAt      int64        // the newest store time, which never goes back
	staged        staged
	unpublished   []publication
	publishedEnd  int64 // the log offset that they follow
	topicsChanged chan struct{}
	counters      Counters
	// How many ops have bypassed the log, and how many of them a checkpoint has.
	unlogged, unloggedSaved int64
	admission
}

// Open opens or creates the store in dir.
func Open(dir string, cfg Config) (*Engine, error) { return open(context.Background(), dir, cfg) }

// open gives up on replaying the log when ctx ends.
func open(ctx context.Context, dir string, cfg Config) (*Engine, error) {
	if dir == "" {
		return nil, fmt.Errorf("%w: the directory's name is empty", errs.ErrInvalid)
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	e := &Engine{cfg: cfg, fs: vfs.For(dir), dir: dir}
	e.dedup = dedup.New(cfg.DedupWindow)
	e.makeChores()
	if err := e.openLog(); err != nil {
		return nil, err
	}
	e.ctx, e.cancel = context.WithCancel(context.Background())
	e.keys = keyindex.New(e.log, e.statePath(layout.Keys), e.cfg.Log.ReadOnly, keysOf)
	stop := context.AfterFunc(ctx, e.cancel)
	if err = e.recover(); !stop() {
		err = ctx.Err()
	}
	if err != nil {
		e.cancel()
		return nil, errors.Join(err, e.log.Close())
	}
	if !cfg.Log.ReadOnly && !cfg.repairing {
		e.startChores()
	}
	return e, nil
}

func (e *Engine) openLog() (err error) {
	if err := e.refuseUnreadable(); err != nil {
		return err
	}
	// A new store would keep the segment size that it is refused for.
	if segments, err := vfs.ListOffsets(e.fs, filepath.Join(e.dir, layout.CommitLog)); err != nil || len(segments) == 0 {
		if err = cmp.Or(err, e.checkMaxBytes(e.cfg.Log.SegmentSize)); err != nil {
			return err
		}
	}
	opts := e.cfg.Log
	opts.OnFlush, opts.AllowGaps = e.onFlush, true
	e.reserve.fs, e.reserve.path = e.fs, e.statePath(layout.Reserve)
	e.log, err = commitlog.Open(e.dir, &opts)
	if errors.Is(err, errs.ErrFull) && e.fs.Remove(e.reserve.path) == nil {
		e.log, err = commitlog.Open(e.dir, &opts)
	}
	if err != nil {
		return err
	}
	e.inner = backstage.Of(e.log)
	e.inner.ShareLock(&e.mu)
	status := e.log.Status()
	e.segmentSize, e.origin = status.SegmentSize, status.Origin
	if err := e.checkMaxBytes(e.segmentSize); err != nil {
		return errors.Join(fmt.Errorf("%w, which an existing store keeps whatever SegmentSize says", err), e.log.Close())
	}
	return nil
}

func (e *Engine) checkMaxBytes(segmentSize int64) error {
	if e.cfg.MaxBytes > 0 && e.cfg.MaxBytes/2 < segmentSize {
		return fmt.Errorf("%w: MaxBytes %d is less than two segments of %d bytes", errs.ErrInvalid, e.cfg.MaxBytes, segmentSize)
	}
	return nil
}

func (e *Engine) statePath(name string) string { return filepath.Join(e.dir, layout.State, name) }

// Origin identifies the store in its offset message ids.
func (e *Engine) Origin() uint32 { return e.origin }

// Logger returns where the store reports what no caller is there to hear.
func (e *Engine) Logger() *slog.Logger { return e.cfg.Logger }

// Closing is closed when Close begins.
func (e *Engine) Closing() <-chan struct{} { return e.ctx.Done() }

func (e *Engine) checkOpen() error {
	if e.ctx.Err() != nil {
		return errs.ErrClosed
	}
	return nil
}

// CheckWritable returns why the store takes no appends, or nil.
func (e *Engine) CheckWritable() error {
	if err := e.checkOpen(); err != nil || e.cfg.Log.ReadOnly {
		return cmp.Or(err, errs.ErrReadOnly)
	}
	return e.log.Status().Failure
}

// patience is how long a caller waits for a chore, as the log would for a flush.
func (e *Engine) patience() time.Duration {
	if e.cfg.Log.Async {
		return 12 * e.cfg.Log.FlushTimeout
	}
	return e.cfg.Log.FlushTimeout
}

// Sync waits until all appends so far are durable.
func (e *Engine) Sync(ctx context.Context) error {
	if err := cmp.Or(e.checkOpen(), ctx.Err()); err != nil {
		return err
	}
	if err := e.log.Sync(ctx); err != nil {
		return err
	}
	return e.SaveUnlogged(ctx)
}

// Close makes all appends durable, saves a checkpoint and lets go of the
// directory. If the disk hangs it returns, and lets go when the disk answers.
func (e *Engine) Close() error {
	e.mu.Lock()
	err := e.checkOpen()
	e.cancel()
	e.reviewAt = 0
	if e.sweepTimer != nil {
		e.sweepTimer.Stop()
	}
	e.mu.Unlock()
	if err != nil {
		return err
	}

	flushErr := e.log.Wait(context.Background(), e.log.End())
	done := make(chan error, 1)
	go func() {
		e.background.Wait()
		var err error
		// Where Repair found no checkpoint it has not learned the dedup window. The
		// next Open will have to find the ids in the log.
		if flushErr == nil && !e.cfg.Log.ReadOnly && (!e.cfg.repairing || e.recovery.resumed) {
			// The messages are safe without it, so a full disk is no reason to fail.
			if err = e.checkpoint(context.Background()); errors.Is(err, errs.ErrFull) {
				e.cfg.Logger.Warn("no room for a checkpoint; the next Open will replay more of the log", "error", err)
				err = nil
			}
		}
		e.indexMu.Lock() // wait out a reader who is rebuilding an index
		defer e.indexMu.Unlock()
		keysErr := e.keys.Close()
		done <- cmp.Or(e.log.Close(), err, keysErr)
	}()
	if errors.Is(flushErr, errs.ErrFlushTimeout) {
		return flushErr
	}
	// Each queue with new entries costs a sync, so allow for many.
	limit := e.patience() + time.Duration(e.queueCount())*e.cfg.Log.FlushTimeout/100
	select {
	case err := <-done:
		return err
	case <-time.After(max(limit, 5*time.Second)):
		return fmt.Errorf("%w: the messages are durable, but the disk has not taken the checkpoint", errs.ErrFlushTimeout)
	}
}

func (e *Engine) queueCount() (n int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, t := range e.state.Topics {
		n += len(t.Queues)
	}
	return n
}
