package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/catalog"
	"github.com/millrace/millrace/internal/chore"
	"github.com/millrace/millrace/internal/consume"
	"github.com/millrace/millrace/internal/delivery"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/migrate"
	"github.com/millrace/millrace/internal/poison"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/recovery"
	"github.com/millrace/millrace/internal/site"
	"github.com/millrace/millrace/internal/space"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/upkeep"
	"github.com/millrace/millrace/internal/vfs"
)

// Config is the store's options, checked and with their defaults filled in.
type Config struct {
	Log                        commitlog.Options
	MaxMessageSize             int
	Compression                codec.Compression
	Policy                     state.Policy
	MaxBytes                   int64
	RejectWhenFull             bool
	DedupWindow, CompressAfter time.Duration
	Logger                     *slog.Logger
}

// purpose is what a store is opened for.
type purpose int

const (
	serving    purpose = iota
	verifying          // builds no index
	repairing          // runs no chore, and knows no options
	refreshing         // is read-only, and gives its state to another
)

// Open opens or creates the store in dir.
func Open(dir string, cfg Config) (*Engine, error) {
	return open(context.Background(), dir, cfg, serving)
}

// Verify checks the store in dir, and changes nothing.
func Verify(ctx context.Context, dir string, cfg Config) (upkeep.Report, error) {
	cfg.Log.ReadOnly = true
	e, err := open(ctx, dir, cfg, verifying)
	if err != nil {
		return upkeep.Report{}, err
	}
	report, err := upkeep.NewInspector(e.Journal, e.Indexes, e.Opened).Verify(ctx)
	if err == nil && report.Err() != nil && e.Journal.Backstage.ChangedBelow() > 0 {
		err = excuseDropped(ctx, e, &report)
	}
	if err := errors.Join(err, e.Close()); err != nil {
		return report, err
	}
	return report, report.Err()
}

// excuseDropped takes out of a report what a live writer has dropped on purpose meanwhile.
func excuseDropped(ctx context.Context, e *Engine, report *upkeep.Report) error {
	later, err := open(ctx, e.Journal.Dir, e.config, verifying)
	if err != nil {
		return err
	}
	report.ExcuseDropped(e.Journal.Log.End(), later.Journal)
	return later.Close()
}

// Repair makes the store in dir readable from end to end, and reports what it found.
func Repair(ctx context.Context, dir string, cfg Config) (upkeep.Report, error) {
	e, err := open(ctx, dir, cfg, repairing)
	if err != nil {
		return upkeep.Report{}, err
	}
	report, err := upkeep.NewInspector(e.Journal, e.Indexes, e.Opened).Repair(ctx)
	return report, errors.Join(err, e.Close())
}

// open gives up on replaying the log when ctx ends.
func open(ctx context.Context, dir string, cfg Config, purpose purpose) (*Engine, error) {
	const attempts = 8
	for attempt := 1; ; attempt++ {
		e, err := tryOpen(ctx, dir, cfg, purpose)
		if !errors.Is(err, errOutrun) && !errors.Is(err, errMadeRoom) || attempt == attempts {
			return e, err
		}
	}
}

var errOutrun = fmt.Errorf("%w: the writer removed what was being replayed", errs.ErrOutOfRange)

func tryOpen(ctx context.Context, dir string, cfg Config, purpose purpose) (*Engine, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	e := &Engine{purpose: purpose, config: cfg}
	s, finish, err := e.openSite(dir, cfg)
	if err != nil {
		return nil, err
	}
	s.Ctx, e.cancel = context.WithCancel(context.Background())
	stop := context.AfterFunc(ctx, e.cancel)
	err = e.build(s, finish, cfg)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		e.cancel()
		return nil, errors.Join(err, s.Log.Close())
	}
	return e, nil
}

// openSite writes nothing but the lock. The log takes appends once finish has been called.
func (e *Engine) openSite(dir string, cfg Config) (_ *site.Site, finish func() error, err error) {
	if dir == "" {
		return nil, nil, fmt.Errorf("%w: the directory's name is empty", errs.ErrInvalid)
	}
	dir, err = filepath.Abs(dir)
	if err != nil {
		return nil, nil, err
	}
	s := &site.Site{
		FS: vfs.For(dir), Dir: dir, Logger: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
		Async: cfg.Log.Async, ReadOnly: cfg.Log.ReadOnly, Patience: cfg.Log.FlushTimeout,
	}
	if s.Async {
		s.Patience *= 12
	}
	if cfg.Log.NoMappings {
		s.FS = vfs.Unmapped(s.FS)
	}
	if err := e.checkDirectory(s, cfg); err != nil {
		return nil, nil, err
	}

	opts := cfg.Log
	opts.AllowGaps = true
	opts.OnFlush = func(durable int64, err error) { e.Journal.OnFlush(durable, err) } // only the journal appends
	log, finish, err := backstage.Survey(dir, &opts)
	if err != nil {
		return nil, nil, err
	}
	s.Log, _ = log.(*commitlog.Log)
	status := s.Log.Status()
	s.Backstage, s.SegmentSize, s.Origin = backstage.Of(s.Log), status.SegmentSize, status.Origin
	if err := checkMaxBytes(cfg.MaxBytes, s.SegmentSize); err != nil {
		return nil, nil, errors.Join(fmt.Errorf("%w, which an existing store keeps whatever SegmentSize says", err), s.Log.Close())
	}
	return s, finish, nil
}

// finishLog ends what can be refused. It gives up the reserve if the disk is too full for that.
func finishLog(s *site.Site, finish func() error, report *recovery.Report) error {
	if err := finish(); err != nil {
		if errors.Is(err, errs.ErrFull) && s.FS.Remove(s.StatePath(layout.Reserve)) == nil {
			return errMadeRoom
		}
		return err
	}
	s.Dense, report.TornFile = s.Backstage.Dense(), s.Log.Recovery().TornFile
	return nil
}

var errMadeRoom = fmt.Errorf("%w: the disk is full, but for the reserve", errs.ErrFull)

// checkDirectory refuses what can be refused before anything is written.
func (e *Engine) checkDirectory(s *site.Site, cfg Config) error {
	logDir := filepath.Join(s.Dir, layout.CommitLog)
	if e.purpose == repairing {
		if _, err := s.FS.List(logDir); err != nil { // opening would create it
			return err
		}
	}
	if err := migrate.RefuseUnreadable(s.FS, s.Dir); err != nil {
		return err
	}
	topics, err := vfs.ListIfExists(s.FS, filepath.Join(s.Dir, layout.ConsumeQueue))
	if err != nil {
		return err
	}
	s.Piped = map[string]bool{}
	for _, topic := range topics {
		if strings.Contains(topic.Name, "|") {
			s.Piped[topic.Name] = true
		}
	}
	segments, err := vfs.ListOffsets(s.FS, logDir)
	if err != nil || len(segments) > 0 {
		return err
	}
	return checkMaxBytes(cfg.MaxBytes, cfg.Log.SegmentSize) // a new store would keep the size that it is refused for
}

func checkMaxBytes(maxBytes, segmentSize int64) error {
	if maxBytes > 0 && maxBytes/2 < segmentSize {
		return fmt.Errorf("%w: MaxBytes %d is less than two segments of %d bytes", errs.ErrInvalid, maxBytes, segmentSize)
	}
	return nil
}

// build replays the log once for the state, and then for the indexes, when it is known
// which messages are still live.
func (e *Engine) build(s *site.Site, finish func() error, cfg Config) error {
	loaded, err := e.load(s, cfg)
	if err != nil {
		return err
	}
	if err := finishLog(s, finish, &loaded.Report); err != nil {
		return err
	}
	e.Opened, s.IndexFileSize = loaded.Report, loaded.IndexFileSize
	helpers := e.makeRooms(s, cfg, loaded)
	j := e.Journal
	if err := j.Start(helpers, loaded.Indexes.LogOffset); err != nil {
		return err
	}
	if e.Opened.Adopted && !s.ReadOnly {
		// The broker's indexes are about to be replaced, so what they said must be durable first.
		if _, err := j.Captor.WriteSnapshot(s.Ctx); err != nil {
			return err
		}
		if err := s.Log.Sync(s.Ctx); err != nil {
			return err
		}
	}
	e.Opened.Indexes, err = e.Indexes.Open(loaded.Indexes, e.purpose != verifying)
	if err != nil {
		return err
	}
	j.ForgetLostIDs() // which a crash in Repair may have left
	j.ExpireIDs(time.Now().UnixMilli())
	if e.purpose == refreshing {
		return e.Takeover.Preview()
	}
	e.Opened.Log(s.Logger, j.NewestStoreTime())
	if err := e.Space.Measure(); err != nil || e.purpose != serving {
		return err
	}
	if s.ReadOnly {
		err = e.Takeover.Preview()
	} else {
		err = e.startChores(helpers)
	}
	if err != nil {
		return err
	}
	e.startDater(helpers.Dater)
	return nil
}

func (e *Engine) load(s *site.Site, cfg Config) (*recovery.Loaded, error) {
	loaded, err := recovery.Load(s, cfg.DedupWindow, e.purpose == repairing)
	switch {
	case err != nil:
		return nil, err
	case s.Backstage.ChangedBelow() > loaded.Indexes.LogOffset:
		return nil, errOutrun
	case loaded.Ours:
		loaded.KeepUndefined(cfg.Policy)
		return loaded, loaded.UseOldIndexes()
	}
	return loaded, migrate.Adopt(s, loaded)
}

func (e *Engine) makeRooms(s *site.Site, cfg Config, loaded *recovery.Loaded) journal.Helpers {
	h := journal.Helpers{
		Spiller:      chore.New(s.Ctx, "writing indexes", s.Patience),
		Checkpointer: chore.New(s.Ctx, "saving a checkpoint", s.Patience),
		Sweeper:      chore.New(s.Ctx, "retention", s.Patience),
		Deliverer:    chore.New(s.Ctx, "delivering delayed messages", s.Patience),
		Compactor:    chore.New(s.Ctx, "compaction", s.Patience),
		Dater:        chore.New(s.Ctx, "finding the oldest messages", s.Patience),
	}
	j := journal.New(s, journal.Limits{
		MaxMessageSize: cfg.MaxMessageSize, Compression: cfg.Compression, Dedups: loaded.IDs.Window > 0,
		MaxBytes: cfg.MaxBytes, RejectWhenFull: cfg.RejectWhenFull,
	}, loaded.Contents)
	e.Journal = j
	e.Indexes = index.New(j, h.Checkpointer)
	e.Records = reader.New(j, e.Indexes)
	e.Checkpoints = recovery.NewCheckpointer(j, e.Indexes, loaded.Indexes.LogOffset)
	e.Space = space.New(j, e.Indexes, e.Records, e.Checkpoints, h, space.Limits{
		Policy: cfg.Policy, MaxBytes: cfg.MaxBytes, RejectWhenFull: cfg.RejectWhenFull, MaxReserve: cfg.Log.MaxReserve,
		CompressAfter: cfg.CompressAfter,
	})
	e.Topics = catalog.New(j, e.Records, h.Checkpointer)
	e.Office = delivery.New(j, e.Records, h.Sweeper)
	e.Scheduler = delivery.NewScheduler(j, e.Records)
	e.Guard = poison.New(s)
	e.Consumers = consume.NewManager(j, e.Records, e.Office, e.Guard)
	e.Takeover = migrate.NewTakeover(j, e.Records, e.Topics, e.Office)
	h.Space = e.Space
	return h
}

func (e *Engine) startChores(h journal.Helpers) error {
	j, takeover := e.Journal, e.Takeover
	if err := takeover.Run(); err != nil && !errs.IsFull(err) { // the sweeper tries again
		return err
	}
	e.serve(h.Spiller, func() (time.Duration, error) { return chore.Never, e.Indexes.Spill() })
	e.serve(h.Checkpointer, func() (time.Duration, error) { return chore.Never, e.Checkpoints.Save(j.Ctx) })
	e.serve(h.Compactor, e.Space.Compact)
	e.serve(h.Deliverer, e.Scheduler.DeliverDue)
	e.serve(h.Sweeper, func() (time.Duration, error) {
		if err := takeover.Run(); err != nil { // or retention could drop what is yet to be taken over
			return chore.Never, err
		}
		return e.Space.Sweep()
	})
	if e.Opened.Replayed > 0 || e.Indexes.Generation() > 0 {
		h.Checkpointer.Ask()
	}
	h.Sweeper.Ask()
	h.Deliverer.Ask()
	return nil
}

// startDater waits a moment for the first run, so that a small store's first Stats is whole.
func (e *Engine) startDater(dater *chore.Chore) {
	const moment = 50 * time.Millisecond
	e.serve(dater, e.Topics.FindOldest)
	if e.Journal.Tally().Subscriptions == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(e.Journal.Ctx, moment)
	defer cancel()
	if dater.Await(ctx) != nil { // a failure has been logged
		dater.Ask()
	}
}

func (e *Engine) serve(c *chore.Chore, job chore.Job) {
	e.background.Go(func() { c.Serve(job, e.Journal.Logger) })
}
