package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/packed"
	"github.com/millrace/millrace/internal/progress"
	"github.com/millrace/millrace/internal/vfs"
)

// copyFiles gives the standby what is new, and what it has lost.
func (b *backup) copyFiles() error {
	meter := progress.Start(b.ctx, b.LogOffset-b.from)
	copied := func(upTo int64) error { return meter.At(min(max(upTo, b.from), b.LogOffset) - b.from) }
	for _, f := range b.files {
		var err error
		if f.Packed {
			err = b.copyPack(b.src.packs.at(f.From))
		} else {
			err = b.copySegment(f.From, copied)
		}
		if errors.Is(err, fs.ErrNotExist) && b.src.opts.ReadOnly {
			return b.outdated()
		}
		if err := cmp.Or(err, copied(f.To)); err != nil {
			return err
		}
	}
	return b.endLastSegment()
}

// wantedOf returns the ranges of a segment that the standby has no good bytes for, in order.
func (b *backup) wantedOf(start int64) (wanted []backstage.File, err error) {
	end := min(start+b.src.segmentSize, b.LogOffset)
	size, err := b.dst.fs.Size(b.dst.segmentPath(start))
	if vfs.IgnoreMissing(err) != nil {
		return nil, err
	}
	from := max(b.from, start)
	if start+size < min(from, end) { // it has been lost, or cut short
		return []backstage.File{{From: start + size, To: end}}, nil
	}
	for _, fault := range b.faults {
		if b.src.segmentOf(fault.LogOffset) == start {
			wanted = append(wanted, backstage.File{From: fault.LogOffset, To: min(fault.LogOffset+fault.Length, end)})
		}
	}
	if from < end {
		wanted = append(wanted, backstage.File{From: from, To: end})
	}
	return wanted, nil
}

// copySegment copies bytes as they are, and then checks the copy.
func (b *backup) copySegment(start int64, copied func(upTo int64) error) (err error) {
	const chunk = 4 << 20
	wanted, err := b.wantedOf(start)
	if err != nil || len(wanted) == 0 {
		return err
	}
	in, err := b.src.fs.Open(b.src.segmentPath(start), vfs.Read)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, in.Close()) }()
	err = vfs.With(b.dst.fs, b.dst.segmentPath(start), vfs.Create, func(out vfs.File) error {
		if start >= b.from { // else its length says how much is good, until all is
			if err := out.Truncate(b.src.segmentSize); err != nil {
				return err
			}
		}
		for _, r := range wanted {
			for at := r.From; at < r.To; at += chunk {
				n := min(chunk, r.To-at)
				if err := errors.Join(vfs.Copy(out, at-start, in, at-start, n), copied(at+n)); err != nil {
					return err
				}
			}
		}
		return errors.Join(out.Truncate(b.src.segmentSize), out.Sync())
	})
	if err != nil {
		return err
	}
	from := wanted[0].From
	if from < b.from { // where no record need start
		from = start
	}
	return b.checkSegment(start, from)
}

func (b *backup) checkSegment(start, from int64) (failure error) {
	s := scanner{log: b.dst, trust: b.src.trust}
	_, err := s.scanAny(start, nil, from, b.LogOffset, func(_ codec.Raw, err error) bool {
		if damage, ok := errors.AsType[*CorruptError](err); ok {
			b.noteDamage(b.src.DamageAt(damage.LogOffset, damage.Length, damage.Reason))
		}
		failure = b.ctx.Err()
		return failure == nil
	})
	return cmp.Or(err, failure)
}

// endLastSegment gives the segment that the standby ended in a blank, if the source has dropped it.
// A crash may keep it from being removed.
func (b *backup) endLastSegment() error {
	start := b.src.segmentOf(b.from)
	if start == b.from || b.hasSegment(start) || b.LogOffset < start+b.src.segmentSize {
		return nil
	}
	return vfs.IgnoreMissing(vfs.With(b.dst.fs, b.dst.segmentPath(start), vfs.Write, func(f vfs.File) error {
		_, err := f.WriteAt(newBlank(start+b.src.segmentSize-b.from), b.from-start)
		return errors.Join(err, f.Sync())
	}))
}

var errKeepOld = errors.New("the standby's files are better")

// copyPack checks the copy before it takes the place of anything.
func (b *backup) copyPack(p *pack) error {
	ps := &b.dst.packs
	path := ps.path(p.String())
	faulty := slices.ContainsFunc(b.faults, func(d *CorruptError) bool { return d.File == path })
	if size, err := ps.fs.Size(path); err == nil && size == p.size && !faulty {
		return nil
	}
	err := ps.writeAside(func(out vfs.File) error {
		err := vfs.With(b.src.fs, b.src.packs.path(p.String()), vfs.Read, func(in vfs.File) error { return vfs.Copy(out, 0, in, 0, p.size) })
		if err != nil {
			return err
		}
		return b.checkPack(p, out)
	})
	if err == nil {
		err = ps.fs.Rename(ps.path(packingName), path)
	}
	if err == nil {
		return ps.syncNames(p)
	}
	if errors.Is(err, errKeepOld) {
		b.Lost, err = append(b.Lost, backstage.File{From: p.From, To: p.To}), nil
	}
	return errors.Join(err, b.dst.delete(ps.path(packingName)))
}

func (b *backup) checkPack(p *pack, copied vfs.File) error {
	table, err := packed.ReadTable(copied, p.size, p.Name)
	if err != nil {
		return err
	}
	r := packReader{ps: &b.src.packs, pack: p, file: copied, table: table, buf: new(packed.Buffer)}
	damaged, news := false, (*CorruptError)(nil)
	s := scanner{log: b.src, trust: b.src.trust, limit: p.To}
	_, err = s.scanBlocks(&r, p.From, func(_ codec.Raw, err error) bool {
		damage, ok := errors.AsType[*CorruptError](err)
		if ok && b.noteDamage(damage) {
			news = cmp.Or(news, damage)
		}
		damaged = damaged || ok
		return b.ctx.Err() == nil
	})
	if err := cmp.Or(err, b.ctx.Err()); err != nil || !damaged {
		return err
	}
	switch start, _, found := b.dst.shelf.fileFrom(p.From); {
	case !found || start >= p.To:
		return nil
	case p.To <= b.from:
		return errKeepOld
	case news != nil && news.LogOffset < b.from: // neither the old files nor the new have all
		return fmt.Errorf("the backup stays as it was, since it has a good copy of what is damaged in the source: %w", news)
	}
	return nil
}
