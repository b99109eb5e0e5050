package commitlog

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
)

// proveHistory sees that the standby is a prefix of the source.
func (b *backup) proveHistory() error {
	if b.from == 0 {
		return nil
	}
	notes, err := b.src.notebook.read()
	if err != nil {
		return err
	}
	id := b.dst.checkpoints.mark.id
	i := slices.IndexFunc(notes, func(n note) bool { return n.ID == id && n.End == b.from })
	if i >= 0 && notes[i].Whole && !b.endsDiffer() {
		return nil
	}
	endsAlike, err := b.compare()
	if err != nil || endsAlike || i >= 0 {
		return err
	}
	return b.refuse("the source has no note of its last run, and no longer has the record that it ends with; start a new directory")
}

// endsDiffer is a quick look for a note that has outlived its log, as when a copy is restored over that.
func (b *backup) endsDiffer() bool {
	ours, theirs := make([]byte, codec.MinSize), make([]byte, codec.MinSize) // they hold a record's seal
	_, err := b.src.ReadAt(ours, b.from-codec.MinSize)
	if err != nil {
		return false
	}
	err = b.dst.readFile(theirs, b.from-codec.MinSize)
	return errors.Join(err, b.dst.views.Close()) != nil || !bytes.Equal(ours, theirs)
}

// compare reads both logs, and reports whether the source has the standby's last record. It notes
// where the standby is damaged.
func (b *backup) compare() (endsAlike bool, err error) {
	next, stop := iter.Pull2(b.src.Scan(0, b.LogOffset))
	defer stop()
	var theirs codec.Raw
	var theirEnd int64
	s := scanner{log: b.dst, trust: b.dst.trust}
	s.scan(0, b.from, func(raw codec.Raw, scanErr error) bool {
		if damage, ok := errors.AsType[*CorruptError](scanErr); ok {
			b.noteFault(damage)
			return true
		}
		if err = cmp.Or(scanErr, b.ctx.Err()); err != nil {
			return false
		}
		at, end := raw.LogOffset(), raw.LogOffset()+int64(len(raw.Bytes()))
		for more := true; more && theirEnd <= at; {
			theirs, err, more = next()
			switch {
			case errors.Is(err, errs.ErrCorrupt):
				err = nil
			case err != nil:
				return false
			case more:
				theirEnd = theirs.LogOffset() + int64(len(theirs.Bytes()))
			}
		}
		if theirEnd <= at || theirs.LogOffset() >= end {
			return true
		}
		if !bytes.Equal(theirs.Bytes(), raw.Bytes()) {
			err = b.refuse(fmt.Sprintf("it is of another history, which differs at log offset %d", at))
		}
		endsAlike = end == b.from
		return err == nil
	})
	return endsAlike, err
}

// noteFault leaves any beyond a limit for the next run.
func (b *backup) noteFault(damage *CorruptError) {
	const most = 10_000
	if len(b.faults) < most {
		b.faults = append(b.faults, damage)
	}
}
