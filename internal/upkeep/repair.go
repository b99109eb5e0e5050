package upkeep

import (
	"context"
	"errors"

	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// Repair makes the store readable from end to end, and reports what it found. It only
// appends to the log, so a crash in it leaves nothing worse.
func (in *Inspector) Repair(ctx context.Context) (Report, error) {
	v, err := in.verify(ctx)
	report := v.Report
	for err == nil && v.Err() != nil {
		if err := in.repair(ctx, v); err != nil || !v.Truncated {
			return report, err
		}
		in.opened.Indexes.Damage = nil
		v, err = in.verify(ctx)
	}
	return report, err
}

func (in *Inspector) repair(ctx context.Context, v *verifier) error {
	for _, damage := range v.Damage {
		if err := in.setAside(damage); err != nil {
			return err
		}
	}
	ops := in.j.Ops(ctx)
	for _, loss := range v.Lost {
		ops.Add(&state.Lose{Queue: loss.Ref, Offsets: loss.Range}, nil)
	}
	for _, damage := range v.Damage {
		ops.Add(&state.Excuse{LogOffsets: rangeOf(damage)}, nil)
	}
	if err := ops.Finish(false); err != nil {
		return err
	}
	in.j.ForgetLostIDs()
	// The damage may have hit ops that so far only the checkpoint remembers.
	if _, err := in.j.Captor.WriteSnapshot(ctx); err != nil {
		return err
	}
	bad := map[state.Ref]bool{}
	for _, c := range v.queues {
		bad[c.q.Ref()] = c.badIndex
	}
	return in.indexes.Rebuild(func(q *state.Queue) bool { return bad[q.Ref()] })
}

// setAside copies damaged bytes to a file named after their log offset.
func (in *Inspector) setAside(damage *commitlog.CorruptError) (err error) {
	fsys, dir := in.j.FS, in.j.StatePath(layout.Damaged)
	segment, err := fsys.Open(damage.File, vfs.Read)
	if err != nil {
		return vfs.IgnoreMissing(err)
	}
	defer func() { err = errors.Join(err, segment.Close()) }()
	if err := vfs.MkdirDurable(fsys, dir); err != nil {
		return err
	}
	length := damage.Length
	if in.j.Backstage.IsPacked(damage.LogOffset) { // whose blocks are small, however far they reach
		size, err := segment.Size()
		if err != nil {
			return err
		}
		length = min(max(size-damage.Offset, 0), 64<<10)
	}
	err = vfs.With(fsys, vfs.OffsetPath(dir, damage.LogOffset), vfs.Create, func(f vfs.File) error {
		return errors.Join(vfs.Copy(f, 0, segment, damage.Offset, length), f.Sync())
	})
	return errors.Join(err, fsys.SyncDir(dir))
}
