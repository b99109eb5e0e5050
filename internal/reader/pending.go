package reader

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// Waiting is a pending message, with its record.
type Waiting struct {
	state.Pending
	Raw   codec.Raw
	Group string // of a retry
}

// targetsOf returns a topic and the hidden ones of its retries.
func targetsOf(s *state.State, topic string) ([]string, error) {
	if _, err := s.UserQueue(topic, 0); err != nil {
		return nil, err
	}
	targets := []string{topic}
	for t := range s.RetryTopicsFrom(topic) {
		targets = append(targets, t.Name)
	}
	return targets, nil
}

// ErrNotPending says that a message has been delivered or cancelled, and its record has gone.
var ErrNotPending = errors.New("the message is no longer pending")

// RawOf returns the record of a message that was pending a moment ago. An error other than
// ErrNotPending is about one that still is.
func (rs *Records) RawOf(p state.Pending) (codec.Raw, error) {
	raw, err := rs.j.Log.Read(p.LogOffset)
	if err == nil {
		return raw, nil
	}
	rs.j.View(func(s *state.State) {
		if !s.Schedule.Has(p) {
			err = ErrNotPending
		}
	})
	return codec.Raw{}, err
}

// readPending reports false if the message is no longer pending.
func (rs *Records) readPending(p state.Pending) (w Waiting, is bool, err error) {
	w.Pending = p
	w.Raw, err = rs.j.Log.Read(p.LogOffset)
	rs.j.View(func(s *state.State) {
		if is = s.Schedule.Has(p); is {
			w.Group = s.Topics[p.Topic].Owner.Group
		}
	})
	if closed := rs.j.CheckOpen(); closed != nil {
		return w, true, closed
	}
	// A read-only store may not have heard that it is over.
	return w, is && (!rs.j.ReadOnly || !errors.Is(err, errs.ErrOutOfRange)), err
}

// Pending yields, soonest first, a topic's delayed messages and retries that are pending from when
// the loop begins until it gets to them. It goes on after damage.
func (rs *Records) Pending(topic string) iter.Seq2[Waiting, error] {
	return func(yield func(Waiting, error) bool) {
		end := rs.j.Log.End()
		if err := rs.j.AwaitVisible(); err != nil && !errors.Is(err, errs.ErrFailed) {
			yield(Waiting{}, cmp.Or(rs.j.CheckOpen(), err))
			return
		}
		for p, err := range rs.pendingKeys(topic) {
			w, wanted := Waiting{}, err != nil
			if err == nil && p.LogOffset < end {
				w, wanted, err = rs.readPending(p)
			}
			if wanted && (!yield(w, err) || err != nil && !errors.Is(err, errs.ErrCorrupt)) {
				return
			}
		}
	}
}

func (rs *Records) pendingKeys(topic string) iter.Seq2[state.Pending, error] {
	const atOnce = 256
	return func(yield func(state.Pending, error) bool) {
		for from := state.FirstKey; ; from.LogOffset++ {
			var some []state.Pending
			var err error
			rs.j.View(func(s *state.State) {
				var targets []string
				targets, err = targetsOf(s, topic)
				some = s.Schedule.From(targets, from, atOnce)
			})
			if err = cmp.Or(rs.j.CheckOpen(), err); err != nil {
				yield(state.Pending{}, err)
				return
			}
			for _, p := range some {
				if !yield(p, nil) {
					return
				}
				from = p.Key
			}
			if len(some) < atOnce {
				return
			}
		}
	}
}

// Decode returns the message as its topic will have it, or a retry as its group will get it.
func (rs *Records) Decode(w *Waiting, topic string) (rec codec.Record, err error) {
	if err := new(codec.Decoder).DecodeInPlace(w.Raw, &rec); err != nil {
		return codec.Record{}, rs.j.Log.DamageAt(w.LogOffset, int64(len(w.Raw.Bytes())), errs.Reason(err))
	}
	properties := w.Raw.Properties()
	rec.Topic = topic
	switch to, ours := journal.TargetOf(w.Raw); {
	case w.Group != "" && properties.Get(prop.Retry) != nil:
	case ours:
		rec.QueueID, rec.Offset = to.Queue, -1
	default: // in a read-only look at a broker's store
		rec.QueueID, _ = strconv.Atoi(string(properties.Get(prop.RealQueue)))
		rec.Offset = -1
	}
	return rec, nil
}

// PendingWithID returns the delayed messages and retries of a topic that have an id. Each was pending
// at one and the same moment, and no other was.
func (rs *Records) PendingWithID(topic, id string) ([]state.Pending, error) {
	for {
		candidates, err := rs.candidates(topic, id)
		if err != nil {
			return nil, err
		}
		found, err := rs.confirm(candidates, id)
		if err != nil {
			if now, _ := rs.candidates(topic, id); !slices.Equal(now, candidates) {
				continue // retention has taken one that was over
			}
			return nil, cmp.Or(rs.j.CheckOpen(), err)
		}
		if len(found) == 0 {
			return nil, fmt.Errorf("%w: nothing is pending under id %.300q in topic %q", errs.ErrNotFound, id, topic)
		}
		return found, nil
	}
}

// candidates returns those whose ids have the same hash, with no due times unless they are stranded.
func (rs *Records) candidates(topic, id string) (all []state.Pending, err error) {
	hash := state.HashID([]byte(id))
	rs.j.View(func(s *state.State) {
		var targets []string
		targets, err = targetsOf(s, topic)
		slices.Sort(targets)
		for _, target := range targets {
			for _, logOffset := range s.Schedule.WithID(target, hash) {
				p := state.Pending{Key: state.Key{Due: state.Never, LogOffset: logOffset}, Topic: target}
				if !s.Schedule.Has(p) {
					p.Due = 0
				}
				all = append(all, p)
			}
		}
	})
	return all, err
}

// confirm leaves out their records, since there may be any number.
func (rs *Records) confirm(candidates []state.Pending, id string) (found []state.Pending, err error) {
	for _, p := range candidates {
		raw, err := rs.j.Log.Read(p.LogOffset)
		if err != nil {
			return nil, err
		}
		if string(raw.Properties().Get(prop.ID)) == id {
			to, _ := journal.TargetOf(raw) // it parsed when it was scheduled
			p.Due = cmp.Or(p.Due, to.N)
			found = append(found, p)
		}
	}
	return found, nil
}
