package delivery

import (
	"errors"
	"time"

	"github.com/millrace/millrace/internal/chore"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/state"
)

// Scheduler delivers, cancels and moves the pending messages. It is safe for concurrent use.
type Scheduler struct {
	j       *journal.Journal
	records *reader.Records

	// The deliverer's own.
	revived bool       // since Open
	room    [1024]byte // for the copy in hand
}

// NewScheduler returns a store's Scheduler.
func NewScheduler(j *journal.Journal, records *reader.Records) *Scheduler {
	return &Scheduler{j: j, records: records}
}

// opRoom is what to leave in a draft for the op that ends it, besides a topic's name.
const opRoom = 192

// due is a pending message that is to be copied to its topic.
type due struct {
	state.Key
	topic  *state.Topic
	queues int
}

// DeliverDue is the deliverer's job. It copies pending messages that are due to their queues.
func (sc *Scheduler) DeliverDue() (dueIn time.Duration, err error) {
	const atOnce = 256
	if !sc.revived {
		if err := sc.revive(); err != nil {
			return chore.Never, err
		}
		sc.revived = true
	}
	now := time.Now()
	var earliest state.Key
	var waiting, lapsed bool
	var list []due
	var end int64
	sc.j.View(func(s *state.State) {
		earliest, waiting = s.Schedule.Earliest()
		end, lapsed = sc.j.Log.End(), s.Schedule.HasLapsed(now.UnixMilli())
		for _, p := range s.Schedule.Due(now.UnixMilli(), atOnce) {
			t := s.Topics[p.Topic]
			list = append(list, due{p.Key, t, len(t.Queues)})
		}
	})
	switch {
	case lapsed && len(list) == 0: // where all are cancelled, no delivery would move the watermark
		return 0, sc.j.Do(sc.j.Ctx, &state.Fired{Before: end, Through: state.Key{Due: now.UnixMilli(), LogOffset: end}}, nil, false)
	case !waiting:
		return chore.Never, nil
	case len(list) == 0:
		return chore.Until(now, earliest.Due), nil
	}
	if err := sc.deliver(list, end); err != nil {
		return chore.Never, err
	}
	return 0, nil
}

// deliver appends as many of the messages as fit, with the watermark that ends their wait.
// Being one append, each is delivered exactly once.
func (sc *Scheduler) deliver(list []due, before int64) error {
	d := sc.j.Draft()
	defer d.Release()
	d.Replaces()
	fired := &state.Fired{Before: before}
	taken := 0
	var lost []error
	for _, next := range list {
		added, damage, err := sc.addDue(d, next)
		if err != nil {
			return err
		}
		if !added {
			break
		}
		if damage != nil {
			lost = append(lost, damage)
		}
		fired.Through = next.Key
		taken++
	}
	d.Then(func(s *state.State) func() {
		s.Losses.Undeliverable += int64(len(lost))
		noteArriving(list[:taken], +1)
		return func() { noteArriving(list[:taken], -1) }
	})
	if err := d.CommitWith(sc.j.Ctx, fired, nil); err != nil {
		return err
	}
	for _, err := range lost {
		sc.j.Logger.Error("a delayed message or retry is damaged, and cannot be delivered; see Repair", "error", err)
	}
	return nil
}

func noteArriving(list []due, n int64) {
	for _, next := range list {
		next.topic.Arriving += n
	}
}

// addDue adds a message's copy, or strands it for some damage. It reports false if the draft is too full.
func (sc *Scheduler) addDue(d *journal.Draft, next due) (added bool, damage, err error) {
	p := state.Pending{Key: next.Key, Topic: next.topic.Name}
	stillPending := func(s *state.State) error {
		if !s.Schedule.Has(p) {
			return journal.ErrSkip
		}
		return nil
	}
	raw, err := sc.records.RawOf(p)
	switch {
	case errors.Is(err, reader.ErrNotPending):
		return true, nil, nil
	case err != nil && !errors.Is(err, errs.ErrCorrupt):
		return false, nil, err
	case d.IsFull(max(len(raw.Bytes()), opRoom+len(p.Topic)) + opRoom):
		return false, nil, nil
	case err != nil:
		var strand *state.Strand
		sc.j.View(func(s *state.State) { strand = s.Schedule.StrandOf(p) })
		return true, err, d.Op(strand, stillPending)
	}
	to, _ := journal.TargetOf(raw) // it parsed when it was scheduled
	fields := journal.FieldsToCopyIn(sc.room[:0], raw, next.topic.Name, prop.Retry, prop.Dead, prop.Reason, prop.Hops)
	return true, nil, d.AddCopy(&fields, to.Queue%next.queues, stillPending)
}
