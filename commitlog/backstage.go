package commitlog

import (
	"context"
	"io"
	"sync"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/backstage"
)

// inner implements backstage.Log, which says what its methods do.
type inner struct{ l *Log }

func init() {
	backstage.Of = func(log io.ReaderAt) backstage.Log {
		l, _ := log.(*Log)
		return inner{l}
	}
	backstage.Survey = func(dir string, opts any) (io.ReaderAt, func() error, error) {
		options, _ := opts.(*Options)
		o, err := survey(dir, options)
		if err != nil {
			return nil, nil, err
		}
		return o.Log, o.finish, nil
	}
}

func (i inner) ShareLock(appendLock sync.Locker) { i.l.appendMu = appendLock }

func (i inner) TryAppend(records []byte) (start int64, ok bool, err error) {
	return i.l.appender.tryAppend(records)
}

func (i inner) TryFill(size int, f backstage.Filler) (start int64, ok bool, err error) {
	return i.l.appender.tryFill(int64(size), f)
}

func (i inner) SaveCheckpoint(ctx context.Context, logOffset int64, data []byte) error {
	if failure := i.l.Status().Failure; failure != nil {
		return failure
	}
	defer i.l.checkpoints.shedData()
	return i.l.saveCheckpoint(ctx, Checkpoint{logOffset, data})
}

func (i inner) TakeCheckpoint() (logOffset int64, data []byte) {
	c := i.l.recovery.Checkpoint
	i.l.recovery.Checkpoint = Checkpoint{}
	i.l.checkpoints.shedData()
	return c.LogOffset, c.Data
}

func (i inner) RaiseFormat(format int) error {
	return i.l.checkpoints.raise(uint32(format), i.l.opts.ReadOnly)
}

func (i inner) WriteOut() error { return i.l.flusher.writeOut() }

func (i inner) Recycle(starts []int64, limit int64) error {
	return i.l.recycler.recycle(starts, limit, i.l.shelf.remove)
}

func (i inner) CheckPlace() error { return i.l.watchman.check() }

func (i inner) Backup(ctx context.Context, dir string, b backstage.Backup) error {
	return i.l.backUp(ctx, dir, b)
}

func (i inner) SealedFrom() int64 { return i.l.trust.sealedFrom }

func (i inner) Dense() bool { return i.l.dense }

func (i inner) Files() []backstage.File { return i.l.shelf.files() }

func (i inner) Space() (filled, reserved int64) { return i.l.shelf.space() }

func (i inner) IsPacked(logOffset int64) bool { return i.l.packs.at(logOffset) != nil }

func (i inner) Gather(dst []byte, records []backstage.Span) (int, error) {
	return i.l.packs.gather(dst, records)
}

func (i inner) Pack(ctx context.Context, p backstage.Packing) error { return i.l.packs.pack(ctx, p) }

func (i inner) Tidy(limit int64) error { return i.l.packs.tidy(limit) }

func (i inner) ChangedBelow() int64 { return i.l.packs.changedBelow.Load() }

func (i inner) HasNewCheckpoint() (bool, error) { return i.l.checkpoints.hasNewer() }

func (i inner) ScanOn(yield func(codec.Raw) bool) error { return i.l.follower.scanOn(yield) }

func (i inner) Extend(last codec.Raw) { i.l.follower.extend(last) }

func (i inner) Become(later backstage.Log) error {
	other, _ := later.(inner)
	return i.l.follower.become(other.l)
}

func (i inner) Ahead() int64 {
	i.l.mu.Lock()
	defer i.l.mu.Unlock()
	return i.l.recycler.ahead()
}

func (i inner) HasSpare() bool {
	i.l.mu.Lock()
	defer i.l.mu.Unlock()
	return len(i.l.recycler.spares) > 0 || i.l.recycler.nextIsRecycled()
}

func (i inner) Shed(ctx context.Context, limit int64) error {
	return i.l.preparer.do(ctx, func() error { return i.l.recycler.shed(limit) })
}

func (i inner) Erase(ctx context.Context) error { return i.l.preparer.do(ctx, i.l.recycler.erase) }

func (i inner) AwaitSpare(await bool) {
	i.l.mu.Lock()
	defer i.l.mu.Unlock()
	if i.l.recycler.awaitSpare && !await {
		i.l.preparer.ask()
	}
	i.l.recycler.awaitSpare = await
}
