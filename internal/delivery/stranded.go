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
	revived, damaged := 0, 0
	for _, p := range stranded {
		switch err := sc.reviveOne(p); {
		case err == nil:
			revived++
		case errors.Is(err, errs.ErrCorrupt):
			damaged++
		case !errors.Is(err, errMovedOn):
			return err
		}
	}
	if revived > 0 {
		sc.j.Logger.Info("delayed messages or retries that were damaged can be read again, and are due", "messages", revived)
	}
	if damaged > 0 {
		sc.j.Logger.Error("damaged delayed messages or retries still keep their segments; see Repair", "messages", damaged)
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
