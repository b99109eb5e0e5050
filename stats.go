package millrace

import (
	"slices"
	"time"
)

// Stats describes a store at one moment. Counts and times are since Open.
type Stats struct {
	// The log's oldest segment or packed file starts at LogFirst, all below LogDurable is
	// durable, and LogEnd follows the last record.
	LogFirst, LogDurable, LogEnd int64
	Segments                     int
	// DiskBytes is the space that the directory takes, to within a tenth or a segment.
	DiskBytes int64

	// Puts counts the messages stored, and Duplicates those that were not.
	Puts, Duplicates int64
	// PutTime is the time spent in puts. Under FlushAsync it comes from a sample.
	PutTime  time.Duration
	Syncs    int64
	SyncTime time.Duration

	// What waits now: delayed messages, retries, and messages in dead-letter topics.
	PendingDelays, PendingRetries, DeadLetters int64
	// Overtaken counts the messages that retention dropped before a group that was
	// consuming got to them.
	Overtaken int64
	// Undeliverable counts the delayed messages and retries that were damaged when
	// their turn came. They are no longer pending. Those that were damaged before they fell
	// due keep their segments until Repair, and are delivered if a later Open can read them.
	Undeliverable int64

	// Queues is sorted by topic and id, and Groups by topic and group.
	Queues []QueueStats
	Groups []GroupStats

	// Failure is nil, or matches ErrFailed and names the write or sync that failed.
	Failure error
}

// QueueStats is a queue's bounds; see [Store.Bounds].
type QueueStats struct {
	Queue       Queue
	First, Next int64
}

// GroupStats is a group's backlog in one topic.
type GroupStats struct {
	Group, Topic string
	// Lag counts the messages that the group has not committed, over all queues.
	// When it and PendingRetries are 0, nothing is left.
	Lag int64
	// PendingRetries counts the failed and snoozed messages that are yet to be finished.
	// Those that an Ordered group retries in place are in Lag too.
	PendingRetries int64
	// Missed counts the unfinished messages that retention has dropped ahead of the group.
	// They move to Stats.Overtaken when it goes on.
	Missed int64
	// InHand counts the deliveries that have not ended. Finished and Failed count those
	// that have, since Open; a snooze is neither.
	InHand, Finished, Failed int64
	// Oldest is when the oldest unfinished message was stored, or zero if there is none.
	// It may be a second stale.
	Oldest time.Time
	Paused bool
}

// Stats returns the store's present state, or after Close its last. It does no
// I/O, and its cost follows the number of queues and groups. Puts go on meanwhile, so
// among a thousand or more of those, each is of a moment of its own.
func (s *Store) Stats() Stats {
	if s.check() != nil {
		return Stats{}
	}
	j := s.engine.Journal
	held, tally, log := s.engine.Topics.Stats(), j.Tally(), j.Log.Status()
	stats := Stats{
		LogFirst: log.First, LogDurable: log.Durable, LogEnd: log.End, Segments: log.Segments, DiskBytes: s.engine.Space.DiskBytes(),
		Puts: tally.Puts, Duplicates: tally.Duplicates, PutTime: tally.PutTime, Syncs: log.Flushes, SyncTime: log.FlushTime,
		PendingDelays: held.PendingDelays, PendingRetries: held.PendingRetries, DeadLetters: held.DeadLetters, Failure: log.Failure,
		Overtaken: held.Overtaken, Undeliverable: held.Undeliverable,
	}
	stats.Queues = slices.Grow(stats.Queues, len(held.Queues))
	for _, q := range held.Queues {
		stats.Queues = append(stats.Queues, QueueStats{Queue(q.Ref), q.First, q.Next})
	}
	for _, g := range held.Groups {
		stats.Groups = append(stats.Groups, GroupStats{
			Group: g.Group, Topic: g.Topic, Lag: g.Lag, PendingRetries: g.Retries, Missed: g.Missed,
			InHand: g.InHand, Finished: g.Finished, Failed: g.Failed, Oldest: g.Oldest, Paused: g.Paused,
		})
	}
	return stats
}
