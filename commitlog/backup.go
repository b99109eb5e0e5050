package commitlog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/packed"
	"github.com/millrace/millrace/internal/vfs"
)

// Backup makes dir a log that ends at c.LogOffset, which must be the end of an
// append, and has c as its checkpoint. Appends may go on meanwhile; Remove may not.
//
// If dir holds an earlier backup of this log, only what is new is copied, and a
// crash midway leaves the earlier one. If it holds anything else, or has been
// appended to, the error is ErrInvalid. If this log is damaged, the backup gets all the rest
// and keeps what it had of that part, and the error is a *CorruptError.
func (l *Log) Backup(ctx context.Context, dir string, c Checkpoint) error {
	b := backstage.Backup{LogOffset: c.LogOffset, Data: c.Data, Excused: func(_, _ int64) bool { return false }}
	b.KeepAll = isStoreImage(c.Data) // only the store knows a lost file from a dropped one
	files := l.shelf.files()
	for i := 1; i < len(files) && !l.opts.AllowGaps; i++ {
		if from, to := files[i-1].To, files[i].From; from < to {
			b.Lost = append(b.Lost, backstage.File{From: from, To: to})
		}
	}
	return l.backUp(ctx, dir, b)
}

// backup is one run. The standby is frozen at its old end until all that is new is durable there.
type backup struct {
	backstage.Backup
	ctx      context.Context
	src, dst *Log
	files    []backstage.File // the source's

	from   int64           // the standby's old end
	faults []*CorruptError // in what the standby had
	damage *CorruptError   // the first that was met in the source
}

func (l *Log) backUp(ctx context.Context, dir string, order backstage.Backup) (err error) {
	if err := l.Wait(ctx, order.LogOffset); err != nil {
		return err
	}
	if err := l.watchman.check(); err != nil {
		return err
	}
	dst, err := newLog(dir, nil)
	if err != nil {
		return err
	}
	if strings.HasPrefix(dst.dir+string(filepath.Separator), l.dir+string(filepath.Separator)) {
		return fmt.Errorf("%w: %s is within the directory to be backed up", errs.ErrInvalid, dir)
	}
	defer func() { err = errors.Join(err, dst.release()) }()
	b := &backup{Backup: order, ctx: ctx, src: l, dst: dst}
	for _, step := range []func() error{b.admit, b.listFiles, b.proveHistory, b.freeze, b.removeStrays, b.copyFiles, b.commit, b.removeDropped} {
		if err := step(); err != nil {
			return err
		}
	}
	if b.damage != nil {
		return fmt.Errorf("the backup has all else, and keeps any good copy that it had, but the source is damaged: %w", b.damage)
	}
	return nil
}

func (b *backup) refuse(why string) error {
	return fmt.Errorf("%w: cannot back up into %s: %s", errs.ErrInvalid, b.dst.dir, why)
}

func (b *backup) sourceMark() mark {
	c := &b.src.checkpoints
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.mark
}

// admit locks the standby, and sees that it is empty or a backup of this log.
func (b *backup) admit() (err error) {
	dst := b.dst
	entries, err := vfs.ListIfExists(dst.fs, dst.dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		ours := slices.Contains([]string{layout.Lock, layout.State, layout.CommitLog, layout.ConsumeQueue}, e.Name)
		if !ours && !layout.IsClutter(e.Name) {
			return b.refuse("it holds " + e.Name)
		}
	}
	if err := dst.takeLock(); err != nil {
		return err
	}
	o := opener{Log: dst}
	b.from, _, err = o.findBounds()
	if err != nil {
		return err
	}
	dst.segmentSize = b.src.segmentSize
	dst.end.Store(b.from)
	switch m := &dst.checkpoints.mark; {
	case !dst.checkpoints.found() && len(dst.shelf.starts) == 0:
		m.sourceEnd = -1
	case m.sourceID == 0 || m.sourceID != b.sourceMark().id:
		return b.refuse("it holds another store, or one of the two has lost its checkpoints")
	case !m.frozen && b.from != m.sourceEnd:
		return b.refuse("it has been written to since the last backup")
	case b.from > b.LogOffset:
		return b.refuse("it is ahead of its source")
	case isStoreImage(m.Data) && !isStoreImage(b.Data):
		return b.refuse("it is the backup of a store")
	}
	return nil
}

// listFiles takes a file that has gone from the disk for lost.
func (b *backup) listFiles() error {
	for _, f := range b.src.shelf.files() {
		if f.From > b.LogOffset {
			break
		}
		_, err := b.src.fs.Size(b.src.shelf.pathOf(f.From))
		if vfs.IgnoreMissing(err) != nil {
			return err
		}
		if p := b.src.packs.at(f.From); b.src.opts.ReadOnly && (err != nil || p != nil && p.AsOf > b.LogOffset) {
			return b.outdated()
		}
		if err != nil {
			b.Lost = append(b.Lost, f)
			continue
		}
		b.files = append(b.files, f)
	}
	for _, f := range b.Lost {
		b.noteDamage(b.src.DamageAt(f.From, f.To-f.From, "the segment is missing"))
	}
	return nil
}

func (b *backup) outdated() error {
	return fmt.Errorf("%w: the writer has removed or packed segments since this read-only log was opened", errs.ErrOutOfRange)
}

// noteDamage reports whether it is news.
func (b *backup) noteDamage(d *CorruptError) bool {
	if b.Excused(d.LogOffset, d.LogOffset+d.Length) {
		return false
	}
	b.damage = cmp.Or(b.damage, d)
	return true
}

func (b *backup) freeze() error {
	c, source := &b.dst.checkpoints, b.sourceMark()
	for _, dir := range []string{c.dir, b.dst.segmentDir()} {
		if err := vfs.MkdirDurable(b.dst.fs, dir); err != nil {
			return err
		}
	}
	if !c.mark.frozen || !c.twin {
		err := c.update(2, func(m *mark) { m.segmentSize, m.sourceID, m.frozen = b.src.segmentSize, source.id, true })
		if err != nil {
			return err
		}
	}
	if source.format > firstFormat {
		return c.raise(source.format, false)
	}
	return nil
}

// removeStrays removes what a run that was cut short has left. That may have been of another history.
func (b *backup) removeStrays() error {
	dst := b.dst
	removedAny, err := dst.packs.removeOthers(func(name packed.Name) bool { return name.AsOf <= b.from })
	err = errors.Join(err, vfs.RemoveOffsets(dst.fs, dst.segmentDir(), func(start int64) bool {
		removedAny = removedAny || start >= b.from
		return start >= b.from
	}))
	dst.shelf.starts = slices.DeleteFunc(dst.shelf.starts, func(start int64) bool { return start >= b.from })
	if err != nil || !removedAny {
		return err
	}
	// On Windows it is a file's sync that makes the removal durable.
	err = vfs.With(dst.fs, dst.checkpoints.path(dst.checkpoints.newest), vfs.Write, vfs.File.Sync)
	return errors.Join(err, dst.fs.SyncDir(dst.segmentDir()))
}

func (b *backup) commit() error {
	if b.src.packs.changedBelow.Load() > 0 {
		return b.outdated()
	}
	if err := cmp.Or(b.src.watchman.check(), b.dst.fs.SyncDir(b.dst.segmentDir())); err != nil {
		return err
	}
	id, err := b.src.notebook.add(b.dst.checkpoints.mark.id, b.LogOffset, b.damage == nil)
	if err != nil {
		return err
	}
	return b.dst.checkpoints.update(2, func(m *mark) {
		m.id, m.durable, m.sourceEnd, m.trust = id, b.LogOffset, b.LogOffset, b.src.trust
		m.Checkpoint = Checkpoint{b.LogOffset, b.Data}
	})
}

// removeDropped removes what the source has removed on purpose, or replaced.
func (b *backup) removeDropped() error {
	if b.KeepAll {
		return nil
	}
	dst := b.dst
	isLost := func(from, to int64) bool {
		return slices.ContainsFunc(b.Lost, func(f backstage.File) bool { return f.From < to && from < f.To })
	}
	_, err := dst.packs.removeOthers(func(name packed.Name) bool {
		p := b.src.packs.at(name.From)
		return p != nil && p.Name == name || isLost(name.From, name.To)
	})
	return errors.Join(err, vfs.RemoveOffsets(dst.fs, dst.segmentDir(), func(start int64) bool {
		return !b.hasSegment(start) && !isLost(start, start+1)
	}))
}

// hasSegment reports whether the source has one that is not packed.
func (b *backup) hasSegment(start int64) bool {
	i, found := slices.BinarySearchFunc(b.files, start, func(f backstage.File, start int64) int { return cmp.Compare(f.From, start) })
	return found && !b.files[i].Packed
}
