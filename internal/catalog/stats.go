package catalog

import (
	"cmp"
	"slices"
	"strings"

	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// Stats is what the topics hold. Each queue and each group is of one moment, but a large
// store changes while they are gone through.
type Stats struct {
	PendingDelays, PendingRetries, DeadLetters int64
	Queues                                     []QueueStats
	Groups                                     []GroupStats
}

// QueueStats is a queue's bounds.
type QueueStats struct {
	state.Ref
	First, Next int64
}

// GroupStats is a group's backlog in a topic.
type GroupStats struct {
	state.Owner
	Lag, Retries, Missed int64
}

// Stats does no I/O.
func (c *Catalog) Stats() Stats {
	tally := c.j.Tally()
	stats := Stats{Queues: make([]QueueStats, 0, tally.Queues), Groups: make([]GroupStats, 0, tally.Subscriptions)}
	c.j.Walk(func(s *state.State, spend func(int)) {
		for _, t := range s.Topics {
			stats.addTopic(s, t, spend)
		}
	})

	// A topic that was made anew meanwhile may have come twice.
	slices.SortFunc(stats.Queues, func(a, b QueueStats) int { return a.Compare(b.Ref) })
	stats.Queues = slices.CompactFunc(stats.Queues, func(a, b QueueStats) bool { return a.Ref == b.Ref })
	slices.SortFunc(stats.Groups, func(a, b GroupStats) int { return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Group, b.Group)) })
	stats.Groups = slices.CompactFunc(stats.Groups, func(a, b GroupStats) bool { return a.Owner == b.Owner })
	return stats
}

func (stats *Stats) addTopic(s *state.State, t *state.Topic, spend func(int)) {
	if state.Hidden(t.Name) {
		stats.PendingRetries += retriesIn(s, t)
		spend(1)
		return
	}
	stats.PendingDelays += int64(s.Schedule.Count(t.Name))
	if strings.HasPrefix(t.Name, prop.DeadLetterPrefix) {
		stats.DeadLetters += lag(t, nil)
	}
	groups := s.Subscriptions[t.Name]
	for _, q := range t.Queues {
		stats.Queues = append(stats.Queues, QueueStats{q.Ref(), q.First.Load(), q.Visible.Load()})
		spend(1)
	}
	for group, sub := range groups {
		if state.Hidden(group) {
			continue
		}
		owner := state.Owner{Group: group, Topic: t.Name}
		stats.Groups = append(stats.Groups, GroupStats{owner, lag(t, sub), retriesIn(s, s.RetryTopicOf(owner)), missed(t, sub)})
		spend(len(t.Queues))
	}
}

// retriesIn counts those in a hidden topic, or on their way to it, that are not finished.
func retriesIn(s *state.State, t *state.Topic) int64 {
	if t == nil {
		return 0
	}
	return int64(s.Schedule.Count(t.Name)) + lag(t, s.Subscriptions[t.Name][t.Owner.Group])
}

// lag returns how many of a topic's messages a group has not finished.
func lag(t *state.Topic, sub state.Subscription) (n int64) {
	for _, q := range t.Queues {
		c := sub[q.ID]
		from, to := max(c.Position(q), q.First.Load()), q.Visible.Load()
		n += max(to-from, 0)
		if c == nil {
			continue
		}
		for _, r := range c.Done {
			n -= max(min(r.To, to)-max(r.From, from), 0)
		}
	}
	return n
}

// missed returns how many messages retention has dropped ahead of a group.
func missed(t *state.Topic, sub state.Subscription) (n int64) {
	for _, q := range t.Queues {
		n += max(q.First.Load()-sub[q.ID].Position(q), 0)
	}
	return n
}
