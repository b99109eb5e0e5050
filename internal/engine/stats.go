package engine

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// Counters count since Open.
type Counters struct {
	Puts, Duplicates, Overtaken, Undeliverable int64

	commits int64
}

// countCommit decides whether a put is timed. Reading the clock again is a
// noticeable part of an asynchronous put, so most of those go by a sample.
func (e *Engine) countCommit(d *claim) {
	const sample = 64
	d.timeWeight = 0
	if d.class != put {
		return
	}
	if e.counters.commits++; !e.cfg.Log.Async || e.counters.commits <= 16*sample {
		d.timeWeight = 1
	} else if e.counters.commits%sample == 0 {
		d.timeWeight = sample
	}
}

// Stats describes a store at one moment.
type Stats struct {
	Counters
	Log                                        commitlog.Status
	DiskBytes                                  int64
	PutTime                                    time.Duration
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
func (e *Engine) Stats() Stats {
	e.mu.Lock()
	defer e.mu.Unlock()
	s := Stats{Counters: e.counters, Log: e.log.Status(), DiskBytes: e.diskUse() + e.inner.Ahead(), PutTime: time.Duration(e.putTime.Load())}
	retries := map[state.Owner]int64{}
	topics := e.state.SortedTopics()
	for _, t := range topics {
		if pending := int64(e.state.Schedule.Count(t.Name)); state.Hidden(t.Name) {
			retries[t.Owner] = pending + lag(t, e.state.Subscriptions[t.Name][t.Owner.Group])
			s.PendingRetries += retries[t.Owner]
		} else {
			s.PendingDelays += pending
		}
	}
	for _, t := range slices.DeleteFunc(topics, func(t *state.Topic) bool { return state.Hidden(t.Name) }) {
		for _, q := range t.Queues {
			s.Queues = append(s.Queues, QueueStats{q.Ref(), q.First.Load(), q.Visible.Load()})
		}
		if strings.HasPrefix(t.Name, prop.DeadLetterPrefix) {
			s.DeadLetters += lag(t, nil)
		}
		groups := e.state.Subscriptions[t.Name]
		for _, group := range slices.DeleteFunc(slices.Sorted(maps.Keys(groups)), state.Hidden) {
			owner := state.Owner{Group: group, Topic: t.Name}
			s.Groups = append(s.Groups, GroupStats{owner, lag(t, groups[group]), retries[owner], missed(t, groups[group])})
		}
	}
	return s
}

// lag returns how many of a topic's messages a group has not finished.
func lag(t *state.Topic, sub state.Subscription) (n int64) {
	for _, q := range t.Queues {
		c := sub[q.ID]
		from, to := max(c.Position(q), q.First.Load()), q.Visible.Load()
		n += max(to-from, 0)
		if c != nil {
			for _, r := range c.Done {
				n -= max(min(r.To, to)-max(r.From, from), 0)
			}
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
