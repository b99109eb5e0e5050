// Package state is what the log's records add up to: topics, queue bounds, group
// offsets and pending deliveries. It does no I/O.
//
// The same code changes it as records are appended and as they are replayed, so
// a reopened store cannot disagree with the one that wrote the log. The caller
// holds one lock around all of it; only the atomic fields may be read without.
package state

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/millrace/millrace/consumequeue"
)

// The store's own records are on the topic System, which has no index. Every
// topic and group whose name begins so is hidden from users.
const (
	System       = "%MILLRACE%"
	OpQueue      = 0
	PendingQueue = 1
)

// MaxQueues is the most that a topic can have.
const MaxQueues = 1 << 16

// Hidden reports whether a topic or a group is the store's own.
func Hidden(name string) bool { return strings.HasPrefix(name, System) }

// State is a store's state as of some log offset.
type State struct {
	Topics map[string]*Topic
	// Subscriptions is by topic name and then group. The topic may not exist yet.
	Subscriptions map[string]map[string]Subscription
	Schedule      Schedule
	// Excused holds the damaged log offsets that Repair has dealt with.
	Excused Ranges
	// Shrunk says that messages have been dropped, so segments may be dead.
	Shrunk bool
	// Dropped lists deleted topics whose index files are yet to be removed.
	Dropped []*Topic

	dirs map[string]bool // the topics' directories, in lower case
}

// New returns the state of an empty log.
func New(segmentSize int64) *State {
	return &State{
		Topics: map[string]*Topic{}, Subscriptions: map[string]map[string]Subscription{}, dirs: map[string]bool{},
		Schedule: Schedule{segmentSize: segmentSize, targets: map[string]*target{}, pins: map[int64]int{}},
	}
}

// Policy says when a topic's messages may be dropped.
type Policy struct {
	MaxAge   time.Duration
	Consumed bool
}

// Owner is the group whose retries a hidden topic holds, and their topic.
type Owner struct{ Group, Topic string }

// RetryTopic returns the name of the hidden topic. The two names together could
// be too long for one.
func (o Owner) RetryTopic() string {
	return fmt.Sprintf("%s%016X", System, xxhash.Sum64String(o.Group+" "+o.Topic))
}

// Topic is one life of a topic: deleting and creating it again makes another.
type Topic struct {
	Name   string
	Dir    string  // of its indexes
	Born   int64   // the log offset at which this life began
	Policy *Policy // nil is the store's
	Owner  Owner   // zero unless it holds retries
	Queues []*Queue

	Deleted atomic.Bool
	Turn    int // the queue that round robin gives next
}

// Queue is one of a topic's queues.
type Queue struct {
	Topic *Topic
	ID    int
	Born  int64 // records below this log offset belong to an earlier life
	First atomic.Int64
	Next  int64
	Lost  Ranges // offsets that Repair gave up

	// The rest is the engine's, and does not outlive the process.
	Visible  atomic.Int64 // readers see the offsets below it
	Index    atomic.Pointer[consumequeue.Queue]
	Watchers []*Watcher
	Head     Head
}

// Watcher is woken once, when its queue has changed.
type Watcher struct{ Wake func() }

// Head caches what retention needs to know of a queue's oldest message.
type Head struct {
	Known                       bool
	Offset, LogOffset, StoredAt int64
}

// Subscription is a group's cursors in a topic, by queue id.
type Subscription map[int]*Cursor

// Cursor is a group's progress through a queue.
type Cursor struct {
	Set   bool   // false until the first commit; the group is then at the oldest
	Next  int64  // all below it is finished
	Done  Ranges // finished out of order, beyond Next
	Stall Stall
	// Epoch counts the commits that moved the cursor under its consumers.
	Epoch atomic.Int64
}

// Stall is an ordered consumer's failed delivery, waiting for its retry.
type Stall struct {
	Range
	Retries int
	Due     int64 // Unix milliseconds
}

// Position returns the offset from which the group has not finished q.
func (c *Cursor) Position(q *Queue) int64 {
	if c == nil || !c.Set {
		return q.First.Load()
	}
	return c.Next
}

// Finished reports whether the group is done with an offset.
func (c *Cursor) Finished(offset int64) bool {
	return c.Set && (offset < c.Next || c.Done.Contains(offset))
}

// Queue returns a queue, or nil.
func (s *State) Queue(topic string, id int) *Queue {
	if t := s.Topics[topic]; t != nil && id >= 0 && id < len(t.Queues) {
		return t.Queues[id]
	}
	return nil
}

// SortedTopics returns the topics by name, hidden ones too.
func (s *State) SortedTopics() []*Topic {
	return slices.SortedFunc(maps.Values(s.Topics), func(a, b *Topic) int { return cmp.Compare(a.Name, b.Name) })
}

// Queues returns every queue, by topic name and id.
func (s *State) Queues() (queues []*Queue) {
	for _, t := range s.SortedTopics() {
		queues = append(queues, t.Queues...)
	}
	return queues
}

// Grow returns a topic with at least so many queues. What it has to create is
// born at the log offset at.
func (s *State) Grow(name string, queues int, at int64) *Topic {
	t := s.Topics[name]
	if t == nil {
		t = &Topic{Name: name, Dir: s.freeDir(name), Born: at}
		s.add(t)
	}
	for len(t.Queues) < queues {
		t.Queues = append(t.Queues, &Queue{Topic: t, ID: len(t.Queues), Born: at})
	}
	return t
}

func (s *State) add(t *Topic) { s.Topics[t.Name], s.dirs[strings.ToLower(t.Dir)] = t, true }

// freeDir returns the topic's name, as RocketMQ has it, unless some system would
// take that for a device or for another topic's.
func (s *State) freeDir(name string) string {
	lower := strings.ToLower(name)
	stem, _, _ := strings.Cut(lower, ".")
	numbered := len(stem) == 4 && stem[3] >= '0' && stem[3] <= '9' && (stem[:3] == "com" || stem[:3] == "lpt")
	if !s.dirs[lower] && !numbered && !slices.Contains([]string{"con", "prn", "aux", "nul"}, stem) {
		return name
	}
	return fmt.Sprintf("~%016x-%s~", xxhash.Sum64String(name), name[:min(len(name), 128)])
}

// drop deletes a topic with its offsets and its pending messages.
func (s *State) drop(t *Topic) {
	t.Deleted.Store(true)
	delete(s.Topics, t.Name)
	delete(s.dirs, strings.ToLower(t.Dir))
	delete(s.Subscriptions, t.Name)
	if s.Schedule.Count(t.Name) > 0 {
		s.Schedule.removeIf(func(p Pending) bool { return p.Topic() == t.Name })
	}
	s.Dropped, s.Shrunk = append(s.Dropped, t), true
}

// subscription returns a group's subscription to a topic, making it if need be.
func (s *State) subscription(group, topic string) Subscription {
	if s.Subscriptions[topic] == nil {
		s.Subscriptions[topic] = map[string]Subscription{}
	}
	if s.Subscriptions[topic][group] == nil {
		s.Subscriptions[topic][group] = Subscription{}
	}
	return s.Subscriptions[topic][group]
}

// Cursor returns a group's cursor in a queue, making it if need be.
func (s *State) Cursor(group string, q *Queue) *Cursor {
	sub := s.subscription(group, q.Topic.Name)
	if sub[q.ID] == nil {
		sub[q.ID] = new(Cursor)
	}
	return sub[q.ID]
}
