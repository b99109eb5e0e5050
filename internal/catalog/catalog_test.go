package catalog_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/catalog"
	"github.com/millrace/millrace/internal/engine"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/rig"
)

func TestStatsCountWhatAGroupHasLeft(t *testing.T) {
	r := rig.Open(t)
	r.Put("orders", "0", "1", "2", "3", "4")
	r.PutMessage(codec.Message{Topic: "orders", DeliverAt: time.Now().Add(time.Hour)})
	queue, owner := r.Queue("orders").Ref(), state.Owner{Group: "g", Topic: "orders"}
	d := r.Journal.Draft()
	defer d.Release()
	check.OK(t, r.Office.CommitOffset(d, owner.Group, queue, 1))
	check.OK(t, d.Commit(t.Context(), true))
	check.OK(t, r.Journal.Do(t.Context(), &state.Trim{Queue: queue, First: 2}, nil, true))

	check.Equal(t, r.Topics.Stats(), catalog.Stats{
		PendingDelays: 1,
		Queues:        []catalog.QueueStats{{Ref: queue, First: 2, Next: 5}},
		Groups:        []catalog.GroupStats{{Owner: owner, Lag: 3, Missed: 1}},
	})
}

func TestMoreTopicsThanOneStepAreAllListed(t *testing.T) {
	r := rig.Open(t, func(c *engine.Config) { c.Log.SegmentSize = 1 << 20 })
	var names []string
	for i := range 2*state.Step + 1 {
		names = append(names, fmt.Sprintf("%05d", i))
		check.OK(t, r.Topics.Ensure(t.Context(), names[i], 1))
	}
	listed, err := r.Topics.Names()
	check.OK(t, err)
	check.Equal(t, listed, names)
	check.Equal(t, len(r.Topics.Stats().Queues), len(names))
}
