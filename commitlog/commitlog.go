// Package commitlog is RocketMQ's CommitLog: records, one after another, in
// files of a fixed size called segments. A record's place is its log offset.
//
// On its own it is a write-ahead log. Encode records with package codec, give
// them to [Log.Append], and get them back from [Log.Read] or [Log.Scan]. The
// records of one append survive a crash together or not at all.
//
// To keep a log short, save your state with [Log.SaveCheckpoint] now and then, and
// [Log.Remove] the segments that end before it. After a restart, load the
// checkpoint from [Log.Recovery] and scan from its log offset.
//
// A log's directory has the layout of a store's: the segments in commitlog/, the
// log's own files in state/, and a lock file. So a store's log can be opened
// read-only, to see its raw records. Where the store has packed segments, Scan
// yields the records that it kept, and a packed file counts as one segment.
//
// Errors match the sentinels of package millrace. A Log is safe for concurrent
// use.
package commitlog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/bits"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/vfs"
)

// Options configures a log. The zero value is the durable one.
type Options struct {
	// Async makes Append return before its records are durable. They survive
	// the process at once, and a power cut after FlushInterval.
	Async bool
	// FlushInterval is how long an Async append may go unflushed. Zero is 500 ms.
	FlushInterval time.Duration
	// FlushTimeout bounds each wait for the disk. Zero is 5 s. An Async log may
	// have gigabytes to flush, so it gives up only after twelve times as long
	// without progress.
	FlushTimeout time.Duration
	// SegmentSize is from 4 KiB to 1 GiB. Zero is 64 MiB. An existing log keeps
	// its own.
	SegmentSize int64
	// MaxReserve bounds the disk space taken ahead of the log's end. Zero is
	// 16 MiB.
	MaxReserve int64
	// ReadOnly opens the log as it is at that moment, takes no lock and writes
	// nothing.
	ReadOnly bool
	// NoMappings has every read and write be a system call. That is slower, but a disk that
	// stalls then never holds up the garbage collector.
	NoMappings bool
	// AllowGaps makes Scan pass over missing segments, for a caller who removes them
	// out of order and keeps its own account of what must be there.
	AllowGaps bool
	// OnFlush, if set, is called after each flush, before those who wait for it
	// are woken. It must not wait for the log.
	OnFlush func(durable int64, err error)
}

const (
	minSegmentSize = 4 << 10
	maxSegmentSize = 1 << 30
	maxViews       = bits.UintSize / 32 * 4 // a 32-bit system has little address space
)

func (o Options) withDefaults() (Options, error) {
	switch {
	case o.SegmentSize != 0 && (o.SegmentSize < minSegmentSize || o.SegmentSize > maxSegmentSize):
		return o, fmt.Errorf("%w: SegmentSize %d is not from %d to %d", errs.ErrInvalid, o.SegmentSize, minSegmentSize, maxSegmentSize)
	case o.FlushInterval < 0 || o.FlushTimeout < 0 || o.MaxReserve < 0:
		return o, fmt.Errorf("%w: FlushInterval %v, FlushTimeout %v and MaxReserve %d must not be negative",
			errs.ErrInvalid, o.FlushInterval, o.FlushTimeout, o.MaxReserve)
	}
	o.SegmentSize = cmp.Or(o.SegmentSize, 64<<20)
	o.FlushInterval = cmp.Or(o.FlushInterval, 500*time.Millisecond)
	o.FlushTimeout = min(cmp.Or(o.FlushTimeout, 5*time.Second), 365*24*time.Hour)
	if o.Async {
		o.FlushTimeout *= 12
	}
	o.MaxReserve = cmp.Or(o.MaxReserve, 16<<20)
	return o, nil
}

// Log is an open log.
type Log struct {
	fs       vfs.FS
	dir      string
	opts     Options
	lock     vfs.Held
	views    *vfs.Views
	recovery Recovery
	// These are settled by recovery.
	segmentSize int64
	trust       trust
	dense       bool // files take their whole length on the disk

	// durable ≤ written ≤ end. Bytes from written on are still in this process.
	// An Async log writes as it appends, and does not use written.
	durable, written, end atomic.Int64

	// appendMu is held for each append, and to keep appends out. It is taken before
	// mu. A store puts its own append lock here, which saves it taking two.
	appendMu sync.Locker

	mu      sync.Mutex // guards what follows; never held across a sync
	refusal error      // why appends are refused: closed, read-only or failed
	failure error      // the first failed write or sync
	closed  bool
	retired []*segment // full, and not yet durable
	active  *segment   // holds end; changed only with appendMu held too
	next    *segment   // being made ready, or nil
	rollDue bool

	// The parts, each with its own state and a way back to the Log.
	appender appender
	preparer preparer
	supply   supply
	recycler recycler
	flusher  flusher
	shelf    shelf
	packs    packs
	warmth   warmth
	follower follower
	notebook notebook
	watchman watchman

	checkpoints checkpoints
	running     bool // its goroutines are
	stop        chan struct{}
	background  sync.WaitGroup
}

// Open opens the log in dir, creating it if need be, and recovers it from any
// crash. Nil opts are the defaults. A store's log opens only with ReadOnly.
func Open(dir string, opts *Options) (*Log, error) {
	o, err := survey(dir, opts)
	if err != nil {
		return nil, err
	}
	if !o.opts.ReadOnly {
		err = o.refuseStore()
	}
	if err == nil {
		err = o.finish()
	}
	if err != nil {
		return nil, errors.Join(err, o.release())
	}
	return o.Log, nil
}

func newLog(dir string, opts *Options) (*Log, error) {
	if dir == "" {
		return nil, fmt.Errorf("%w: the directory's name is empty", errs.ErrInvalid)
	}
	o, err := cmp.Or(opts, &Options{}).withDefaults()
	if err != nil {
		return nil, err
	}
	// Files are opened for as long as the log lives, whatever the process's
	// working directory becomes.
	dir, err = filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	l := &Log{fs: vfs.For(dir), dir: dir, opts: o, stop: make(chan struct{})}
	if o.NoMappings {
		l.fs = vfs.Unmapped(l.fs)
	}
	l.appendMu = new(sync.Mutex)
	l.views = vfs.NewViews(l.fs, l.segmentDir(), maxViews)
	l.checkpoints.fs, l.checkpoints.dir = l.fs, filepath.Join(dir, layout.State)
	l.appender.Log, l.preparer.Log, l.supply.Log, l.recycler.Log, l.flusher.Log = l, l, l, l, l
	l.shelf.Log, l.packs.Log, l.warmth.Log, l.follower.Log, l.notebook.Log, l.watchman.Log = l, l, l, l, l, l
	l.shelf.short = map[int64]int64{}
	return l, nil
}

func (l *Log) takeLock() (err error) {
	if !vfs.Supported {
		return fmt.Errorf("%w: millrace cannot write on %s", errors.ErrUnsupported, runtime.GOOS)
	}
	if err := vfs.MkdirDurable(l.fs, l.dir); err != nil {
		return err
	}
	l.lock, err = l.fs.Lock(filepath.Join(l.dir, layout.Lock))
	return err
}

// Close makes all appends durable and lets go of the directory. If the disk
// hangs it returns ErrFlushTimeout, and lets go when the disk answers. A second
// Close returns ErrClosed.
func (l *Log) Close() error {
	l.appendMu.Lock()
	l.mu.Lock()
	closed := l.closed
	l.closed, l.refusal = true, errs.ErrClosed
	l.appender.divert()
	l.mu.Unlock()
	l.appendMu.Unlock()
	if closed {
		return errs.ErrClosed
	}
	if !l.running {
		return l.release()
	}

	err := l.Wait(context.Background(), l.End())
	if err == nil {
		err = l.watchman.check()
	}
	if err != nil {
		_ = l.fail(err) // err is what Close returns
	}
	close(l.stop)
	done := make(chan error, 1)
	go func() {
		l.background.Wait()
		l.flusher.flushTimer.Stop()
		l.preparer.restTimer.Stop()
		var err error
		if l.Status().Failure == nil {
			err = l.tidy()
		}
		done <- errors.Join(err, l.release())
	}()
	if errors.Is(err, errs.ErrFlushTimeout) {
		return err
	}
	select {
	case rest := <-done:
		return errors.Join(cmp.Or(err, l.Status().Failure), rest)
	case <-time.After(l.opts.FlushTimeout):
		return l.timedOut()
	}
}

// tidy gives back the space taken ahead, and records that all is durable.
func (l *Log) tidy() error {
	used := l.End() - l.active.start
	l.mu.Lock()
	l.active.withdraw(used)
	l.mu.Unlock()
	err := errors.Join(l.active.unmap(), l.preparer.erase(l.active, used))
	if l.next != nil {
		err = errors.Join(err, l.next.close())
	}
	err = errors.Join(err, l.supply.removeNamesAhead())
	if err == nil && l.recycler.hasSpareDir {
		err = errors.Join(l.active.file.Sync(), l.fs.SyncDir(l.segmentDir()))
	}
	if err == nil && l.recycler.hasSpareDir {
		err = l.recycler.removeSpareDir()
	}
	// The messages are safe without it, so a full disk is no reason to fail.
	if saveErr := l.checkpoints.finish(l.End()); !errors.Is(saveErr, errs.ErrFull) {
		err = errors.Join(err, saveErr)
	}
	return err
}

func (l *Log) release() error {
	l.flusher.writeMu.Lock()
	defer l.flusher.writeMu.Unlock()
	l.checkpoints.close()
	err := l.views.Close()
	for _, s := range append([]*segment{l.active, l.next}, l.retired...) {
		if s != nil {
			err = errors.Join(err, s.close())
		}
	}
	if l.lock != nil {
		err = errors.Join(err, l.lock.Close())
	}
	return err
}

// End returns the log offset that follows the last record.
func (l *Log) End() int64 { return l.end.Load() }

func (l *Log) setEnd(end int64) {
	l.written.Store(end)
	l.durable.Store(end)
	l.end.Store(end)
}

// Status describes a log at one moment.
type Status struct {
	// First is the start of the oldest segment. All below Durable survives a
	// power cut. End follows the last record.
	First, Durable, End int64
	Segments            int
	SegmentSize         int64
	// Origin is the store host in this log's records; see [codec.Stamp].
	Origin uint32
	// Flushes counts the flushes since Open, and FlushTime is their total.
	Flushes   int64
	FlushTime time.Duration
	// Failure matches ErrFailed once a write or a sync has failed. From then on
	// the log can be read but not appended to, until it is opened again.
	Failure error
}

// Status returns the log's present state. It does no I/O.
func (l *Log) Status() Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := Status{
		Durable: l.durable.Load(), End: l.End(), Segments: len(l.shelf.starts), SegmentSize: l.segmentSize,
		Origin: l.trust.origin, Flushes: l.flusher.flushes, FlushTime: l.flusher.flushTime, Failure: l.failure,
	}
	if len(l.shelf.starts) > 0 {
		s.First = l.shelf.starts[0]
	}
	return s
}
