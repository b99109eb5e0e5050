package recovery_test

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/engine"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/rig"
	"github.com/millrace/millrace/internal/testkit/simdisk"
)

// contents is what a store must get back, from a checkpoint or from the log.
type contents struct {
	Topics    []topic
	Committed int64
	Done      state.Ranges
	Pending   []state.Pending
	StoredAt  int64
	Bodies    []string
}

type topic struct {
	Name   string
	Born   int64
	Policy *state.Policy
	Queues []state.Range
}

func contentsOf(r *rig.Rig) contents {
	synctest.Wait()
	capture := r.Journal.Captor.Capture()
	c := contents{Pending: capture.Pending(), StoredAt: capture.StoredAt, Bodies: r.Bodies("orders")}
	r.Journal.View(func(s *state.State) {
		for _, t := range s.SortedTopics() {
			var bounds []state.Range
			for _, q := range t.Queues {
				bounds = append(bounds, state.Range{From: q.First.Load(), To: q.Next})
			}
			c.Topics = append(c.Topics, topic{t.Name, t.Born, t.Policy, bounds})
		}
		cursor := s.Subscriptions["orders"]["billing"][0]
		c.Committed, c.Done = cursor.Next, slices.Clone(cursor.Done)
	})
	return c
}

func withDedup(c *engine.Config) { c.DedupWindow = time.Hour }

var once = codec.Message{Topic: "orders", ID: "once", Body: []byte("once")}

// work leaves some of every kind of state, and calls midway between two halves of it.
func work(r *rig.Rig, midway func()) {
	orders := state.Ref{Topic: "orders"}
	r.Put("orders", rig.Numbered(20, 1000)...)
	r.PutMessage(once)
	r.PutMessage(codec.Message{Topic: "orders", Body: []byte("soon"), DeliverAt: time.Now().Add(time.Second)})
	r.PutMessage(codec.Message{Topic: "orders", Body: []byte("late"), DeliverAt: time.Now().Add(time.Hour)})
	r.Put("reborn", "first life")
	r.Do(&state.Commit{Group: "billing", Queue: orders, Next: 3})
	midway()
	rig.Pass(time.Second)
	r.Do(&state.Ack{Group: "billing", Queue: orders, Done: state.Ranges{{From: 7, To: 9}}})
	r.Do(&state.DefineTopic{Name: "wide", Queues: 3, Policy: &state.Policy{MaxAge: time.Hour}})
	r.Do(&state.DeleteTopic{Name: "reborn"})
	r.Put("reborn", "second life")
	r.Do(&state.Trim{Queue: orders, First: 2})
}

// refuseCheckpoints keeps the chores from saving one, until the next crash.
func refuseCheckpoints(r *rig.Rig) {
	r.Disk.SetHook(func(_, name string) error {
		if strings.HasPrefix(filepath.Base(name), "checkpoint.") {
			return simdisk.ErrIO
		}
		return nil
	})
}

func TestACheckpointRestoresTheStateWithNoReplay(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		work(r, func() {})
		want := contentsOf(r)
		check.OK(t, r.Checkpoints.Save(t.Context()))
		check.Equal(t, r.Checkpoints.SavedTo(), r.Journal.Log.End())

		r.Crash(1)
		check.Equal(t, r.Opened.Replayed, 0)
		check.Equal(t, contentsOf(r), want)
		check.That(t, r.PutMessage(once).Duplicate, "the id was forgotten")
	}, withDedup)
}

func TestReplayFromACheckpointGivesTheStateBeforeTheCrash(t *testing.T) {
	for seed := range uint64(5) {
		rig.Run(t, func(t *testing.T, r *rig.Rig) {
			work(r, func() {
				synctest.Wait()
				check.OK(t, r.Checkpoints.Save(t.Context()))
				refuseCheckpoints(r)
			})
			want := contentsOf(r)
			sinceCheckpoint := r.Journal.Log.End() - r.Checkpoints.SavedTo()

			r.Crash(seed)
			check.That(t, sinceCheckpoint > 0, "there was nothing to replay")
			check.Equal(t, r.Opened.Replayed, sinceCheckpoint)
			check.Equal(t, contentsOf(r), want)
		})
	}
}

func TestTheLogAloneGivesTheSameState(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		work(r, func() { check.OK(t, check.Err(r.Journal.Captor.WriteSnapshot(t.Context()))) })
		want := contentsOf(r)
		r.Stop()
		r.RemoveAll(filepath.Join(r.Dir, layout.State))
		r.RemoveAll(filepath.Join(r.Dir, layout.ConsumeQueue))

		r.Start()
		check.That(t, !r.Opened.Resumed, "a checkpoint was left")
		check.That(t, !r.Opened.Adopted, "the log was taken for a broker's")
		check.Equal(t, contentsOf(r), want)
		check.That(t, r.PutMessage(once).Duplicate, "the id was forgotten")
	}, withDedup)
}

func TestSaveSkipsWhatIsSavedButNotWhatFailed(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Put("orders", "one")
		check.OK(t, r.Checkpoints.Save(t.Context()))
		saved := r.Checkpoints.SavedTo()
		refuseCheckpoints(r)
		check.OK(t, r.Checkpoints.Save(t.Context()))

		r.Put("orders", "two")
		check.Is(t, r.Checkpoints.Save(t.Context()), simdisk.ErrIO)
		check.Equal(t, r.Checkpoints.SavedTo(), saved)

		r.Disk.SetHook(nil)
		check.OK(t, r.Checkpoints.Save(t.Context()))
		check.Equal(t, r.Checkpoints.SavedTo(), r.Journal.Log.End())
	})
}

func TestTheOffsetOfAQueuesDamagedLastRecordIsNotUsedAgain(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Put("orders", "intact")
		last := r.PutMessage(codec.Message{Topic: "orders", Body: []byte("damaged")})
		r.Put("other", rig.Numbered(40, 1000)...) // so that the damage is no torn tail
		r.Stop()
		r.DamageBody(last.LogOffset)
		r.RemoveAll(filepath.Join(r.Dir, layout.State))
		r.RemoveAll(filepath.Join(r.Dir, layout.ConsumeQueue))

		r.Start()
		check.Equal(t, len(r.Opened.Damage), 1)
		check.Equal(t, r.Opened.Damage[0].LogOffset, last.LogOffset)
		check.Equal(t, r.PutMessage(codec.Message{Topic: "orders"}).Offset, last.Offset+1)
	})
}
