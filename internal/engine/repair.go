package engine

import (
	"context"
	"errors"
	"path/filepath"

	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// Repair makes the store in dir readable from end to end, and reports what it
// found. It only appends to the log, so a crash in it leaves nothing worse.
func Repair(ctx context.Context, dir string, cfg Config) (report Report, err error) {
	if err := ctx.Err(); err != nil {
		return Report{}, err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return Report{}, err
	}
	if _, err := vfs.For(dir).List(filepath.Join(dir, layout.CommitLog)); err != nil { // Open would create it
		return Report{}, err
	}
	cfg.repairing = true
	e, err := open(ctx, dir, cfg)
	if err != nil {
		return Report{}, err
	}
	defer func() { err = errors.Join(err, e.Close()) }()
	for first := true; ; first = false {
		v, err := e.verify(ctx)
		if first {
			report = v.Report
		}
		if err == nil && v.Err() != nil {
			err = e.repair(ctx, v)
		}
		if err != nil || !v.Truncated {
			return report, err
		}
		e.recovery.indexDamage = nil
	}
}

func (e *Engine) repair(ctx context.Context, v *verifier) error {
	for _, damage := range v.Damage {
		if err := e.setAside(damage); err != nil {
			return err
		}
	}
	ops := e.Ops(ctx)
	for _, loss := range v.Lost {
		ops.Add(&state.Lose{Queue: loss.Ref, Offsets: loss.Range}, nil)
	}
	for _, damage := range v.Damage {
		ops.Add(&state.Excuse{LogOffsets: state.Range{From: damage.LogOffset, To: damage.LogOffset + damage.Length}}, nil)
	}
	if err := ops.Finish(false); err != nil {
		return err
	}
	// The damage may have hit ops that so far only the checkpoint remembers.
	if _, err := e.writeSnapshot(ctx); err != nil {
		return err
	}

	var jobs []*indexJob
	for _, c := range v.queues {
		if first := c.q.First.Load(); c.badIndex {
			jobs = append(jobs, &indexJob{q: c.q, index: e.newIndex(c.q, first), next: first, goal: c.q.Next})
		}
	}
	e.indexMu.Lock()
	defer e.indexMu.Unlock()
	return e.replaceIndexes(jobs, e.log.End())
}

// setAside copies damaged bytes to a file named after their log offset.
func (e *Engine) setAside(damage *commitlog.CorruptError) (err error) {
	segment, err := e.fs.Open(damage.File, vfs.Read)
	if err != nil {
		return vfs.IgnoreMissing(err)
	}
	defer func() { err = errors.Join(err, segment.Close()) }()
	dir := e.statePath(layout.Damaged)
	if err := vfs.MkdirDurable(e.fs, dir); err != nil {
		return err
	}
	err = vfs.With(e.fs, vfs.OffsetPath(dir, damage.LogOffset), vfs.Create, func(f vfs.File) error {
		return errors.Join(vfs.Copy(f, 0, segment, damage.Offset, damage.Length), f.Sync())
	})
	return errors.Join(err, e.fs.SyncDir(dir))
}
