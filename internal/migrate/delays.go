package migrate

import (
	"errors"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/rocketmq"
	"github.com/millrace/millrace/internal/site"
	"github.com/millrace/millrace/internal/state"
)

// noteTimers finishes, for the takeover, all timer messages but those that are pending.
func noteTimers(s *site.Site, st *state.State) error {
	q := st.Queue(prop.TimerTopic, 0)
	if q == nil || q.First.Load() == q.Next {
		return nil
	}
	timers, err := rocketmq.ReadTimers(s.FS, s.Dir)
	if err != nil {
		return err
	}
	for raw, err := range s.Log.Scan(q.Born, s.Log.End()) {
		if err != nil && !errors.Is(err, errs.ErrCorrupt) {
			return err
		}
		if err == nil && string(raw.Topic()) == prop.TimerTopic {
			timers.Add(raw)
		}
	}
	var pending state.Ranges
	for _, offset := range timers.Pending() {
		pending.Add(state.Range{From: offset, To: offset + 1})
	}
	op := state.Ack{Group: state.TakeoverGroup, Queue: q.Ref(), Done: pending.Missing(state.Range{To: q.Next})}
	op.Apply(st, s.Log.End())
	return nil
}

// dropOrphans finishes, for the takeover, the delayed messages of topics that the broker has deleted.
// It would never have served them.
func dropOrphans(s *site.Site, st *state.State, config rocketmq.Config) error {
	if len(config.Topics) == 0 || !hasDelays(st) {
		return nil
	}
	dropped, aTopic := 0, ""
	for raw, err := range s.Log.Scan(0, s.Log.End()) {
		if err != nil && !errors.Is(err, errs.ErrCorrupt) {
			return err
		}
		if topic := string(raw.Topic()); topic != prop.ScheduleTopic && topic != prop.TimerTopic {
			continue
		}
		to, routed := routeOf(raw)
		_, isListed := config.Topics[to.Topic]
		q := st.Queue(string(raw.Topic()), raw.QueueID())
		if q == nil || !routed || to.isRetry() || isListed || st.Topics[to.Topic] != nil {
			continue
		}
		offset := raw.QueueOffset()
		if cursors := st.Subscriptions[q.Topic.Name][state.TakeoverGroup]; cursors[q.ID] != nil && cursors[q.ID].Finished(offset) {
			continue
		}
		dropped++
		aTopic = to.Topic
		op := state.Ack{Group: state.TakeoverGroup, Queue: q.Ref(), Done: state.Ranges{{From: offset, To: offset + 1}}}
		op.Apply(st, s.Log.End())
	}
	if dropped > 0 {
		s.Logger.Warn("the broker has delayed messages for topics that it has deleted; none will be delivered", "messages", dropped, "lastTopic", aTopic)
	}
	return nil
}

func hasDelays(st *state.State) bool {
	for _, topic := range []string{prop.ScheduleTopic, prop.TimerTopic} {
		for id, cursor := range st.Subscriptions[topic][state.TakeoverGroup] {
			if q := st.Queue(topic, id); q != nil && cursor.Position(q) < q.Next {
				return true
			}
		}
	}
	return false
}
