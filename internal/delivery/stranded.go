package delivery

import (
	"errors"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/state"
)

// revive makes those stranded messages pending again that can now be read: a file has been put
// back, or this is a backup with a good copy.
func (sc *Scheduler) revive() error {
	var stranded []state.Pending
	sc.j.Walk(func(s *state.State, spend func(int)) { stranded = s.Schedule.Stranded(spend) })
	for _, p := range stranded {
		err := sc.reviveOne(p)
		if err != nil && !errors.Is(err, errs.ErrCorrupt) && !errors.Is(err, errMovedOn) {
			return err
		}
	}
	return sc.j.Ctx.Err()
}

func (sc *Scheduler) reviveOne(p state.Pending) error {
	raw, err := sc.rawOf(p)
	if err != nil {
		return err
	}
	d := sc.j.Draft()
	defer d.Release()
	d.Replaces()
	to, _ := journal.TargetOf(raw)
	if err := addRescheduled(d, p, raw, to.N); err != nil {
		return err
	}
	if err := addCancels(d, []state.Pending{p}); err != nil {
		return err
	}
	return d.Commit(sc.j.Ctx, false)
}
