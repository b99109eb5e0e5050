package journal_test

import (
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/catalog"
	"github.com/millrace/millrace/internal/engine"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/rig"
)

func async(c *engine.Config) {
	c.Log.Async = true
	c.Log.SegmentSize = 1 << 20
}

func TestAFailedCheckStoresNothingOfItsDraft(t *testing.T) {
	r := rig.Open(t)
	r.Put("orders", "first")
	end := r.Journal.Log.End()
	refusal := errors.New("no")

	d := r.Journal.Draft()
	defer d.Release()
	check.OK(t, d.Put(&codec.Message{Topic: "orders", Body: []byte("second")}, 0, nil))
	check.OK(t, d.Op(&state.DeleteTopic{Name: "orders"}, func(*state.State) error { return refusal }))
	check.Is(t, d.Commit(t.Context(), true), refusal)

	check.Equal(t, r.Journal.Log.End(), end)
	check.Equal(t, r.Bodies("orders"), []string{"first"})
}

func TestASkippedOpIsNoError(t *testing.T) {
	r := rig.Open(t)
	r.Put("orders", "first")
	skip := func(*state.State) error { return journal.ErrSkip }
	check.OK(t, r.Journal.Do(t.Context(), &state.DeleteTopic{Name: "orders"}, skip, true))
	r.Crash(1)
	check.Equal(t, r.Bodies("orders"), []string{"first"})
}

func TestATopicWakesOnlyItsOwnWatchers(t *testing.T) {
	r := rig.Open(t)
	woken := 0
	stop := r.Journal.WatchTopic("watched", &state.Watcher{Wake: func() { woken++ }})
	r.Put("other", "created")
	check.Equal(t, woken, 0)

	r.Put("watched", "created", "no news")
	check.OK(t, r.Topics.Create(t.Context(), "watched", catalog.Settings{Queues: 2}))
	check.OK(t, r.Topics.Delete(t.Context(), "watched"))
	check.Equal(t, woken, 3)

	stop()
	r.Put("watched", "created again")
	check.Equal(t, woken, 3)
}

// putAside keeps putting to the topics in turn, until the function that it returns is called.
func putAside(t *testing.T, j *journal.Journal, topics int) (stop func()) {
	var stopped atomic.Bool
	var writer sync.WaitGroup
	writer.Go(func() {
		for i := 0; i < 20*topics && !stopped.Load(); i++ {
			d := j.Draft()
			err := d.Put(&codec.Message{Topic: strconv.Itoa(i % topics)}, 0, nil)
			err = errors.Join(err, d.Commit(t.Context(), false))
			d.Release()
			if err != nil {
				t.Error(err)
				return
			}
		}
	})
	return func() {
		stopped.Store(true)
		writer.Wait()
	}
}

func TestWalkLetsAppendsIn(t *testing.T) {
	r := rig.Open(t, async)
	defer putAside(t, r.Journal, 10)()
	// It would never end if it kept the lock.
	r.Journal.Walk(func(s *state.State, spend func(int)) {
		for s.Topics["9"] == nil {
			spend(1)
		}
	})
	check.That(t, r.Journal.Tally().Puts >= 10, "topics came from nowhere")
}

func TestACaptureIsOfOneLogOffset(t *testing.T) {
	const topics = 2 * state.Step
	r := rig.Open(t, async)
	for i := range topics {
		r.PutMessage(codec.Message{Topic: strconv.Itoa(i)})
	}
	stop := putAside(t, r.Journal, topics)
	captures := make([]journal.Capture, 5)
	for i := range captures {
		captures[i] = r.Journal.Captor.Capture()
	}
	stop()

	for _, c := range captures {
		inLog := map[string]int64{}
		for raw, err := range r.Journal.Log.Scan(0, c.End) {
			check.OK(t, err)
			inLog[string(raw.Topic())]++
		}
		restored := state.New(r.Journal.SegmentSize)
		check.OK(t, restored.Restore(c.Snapshot()))
		captured := map[string]int64{}
		for name, topic := range restored.Topics {
			captured[name] = topic.Queues[0].Next
		}
		check.Equal(t, captured, inLog)
	}
}
