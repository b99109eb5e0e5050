package state

import (
	"cmp"
	"maps"
	"slices"

	"github.com/millrace/millrace/internal/wire"
)

// Key orders pending messages: by due time, and then as they were put.
type Key struct {
	Due       int64 // Unix milliseconds
	LogOffset int64
}

func (k Key) compare(other Key) int {
	return cmp.Or(cmp.Compare(k.Due, other.Due), cmp.Compare(k.LogOffset, other.LogOffset))
}

func (k Key) before(other Key) bool {
	return k.Due < other.Due || k.Due == other.Due && k.LogOffset < other.LogOffset
}

// Pending is a delayed message or a retry that waits in the log.
type Pending struct {
	Key
	target *target
}

// Topic returns the topic that the message is for.
func (p Pending) Topic() string { return p.target.topic }

type target struct {
	topic string
	count int
}

// Schedule holds the pending messages, 24 bytes for each.
//
// Deliveries are logged as a watermark and not one by one. So a snapshot need
// not list what is pending: that is every pending record in the log that no
// watermark covers.
type Schedule struct {
	segmentSize int64
	heap        []Pending // container/heap would allocate for each one
	targets     map[string]*target
	pins        map[int64]int // how many are in each segment, by its start
	marks       []Fired       // none of which covers another
}

// Add notes a pending record.
func (s *Schedule) Add(k Key, topic string) {
	t := s.targets[topic]
	if t == nil {
		t = &target{topic: topic}
		s.targets[topic] = t
	}
	t.count++
	s.pins[k.LogOffset-k.LogOffset%s.segmentSize]++
	s.push(Pending{k, t})
}

func (s *Schedule) forget(p Pending) {
	if p.target.count--; p.target.count == 0 {
		delete(s.targets, p.target.topic)
	}
	segment := p.LogOffset - p.LogOffset%s.segmentSize
	if s.pins[segment]--; s.pins[segment] == 0 {
		delete(s.pins, segment)
	}
}

// Count returns how many messages are pending for a topic.
func (s *Schedule) Count(topic string) int {
	if t := s.targets[topic]; t != nil {
		return t.count
	}
	return 0
}

// Pins reports whether a segment holds a pending message.
func (s *Schedule) Pins(segment int64) bool { return s.pins[segment] > 0 }

// Earliest returns the message that is due first.
func (s *Schedule) Earliest() (k Key, ok bool) {
	if len(s.heap) == 0 {
		return Key{}, false
	}
	return s.heap[0].Key, true
}

// All returns a copy of the pending messages, in the order they are due.
func (s *Schedule) All() []Pending {
	return slices.SortedFunc(slices.Values(s.heap), func(a, b Pending) int { return a.compare(b.Key) })
}

// Due returns, in order, up to limit messages that are due by now. They stay
// pending until a Fired covers them.
func (s *Schedule) Due(now int64, limit int) (due []Pending) {
	for len(due) < limit && len(s.heap) > 0 && s.heap[0].Due <= now {
		due = append(due, s.pop())
	}
	for _, p := range slices.Backward(due) {
		s.push(p)
	}
	return due
}

// Delivered reports whether a pending record has been delivered.
func (s *Schedule) Delivered(k Key) bool {
	return slices.ContainsFunc(s.marks, func(f Fired) bool { return k.LogOffset < f.Before && !f.Through.before(k) })
}

func (s *Schedule) fire(f Fired) {
	var later []Pending // put since the delivery was prepared
	for len(s.heap) > 0 && !f.Through.before(s.heap[0].Key) {
		if p := s.pop(); p.LogOffset < f.Before {
			s.forget(p)
		} else {
			later = append(later, p)
		}
	}
	for _, p := range later {
		s.push(p)
	}
	if cap(s.heap) > 1024 && cap(s.heap) > 4*len(s.heap) {
		s.heap = slices.Clone(s.heap)
	}
	s.marks = append(slices.DeleteFunc(s.marks, func(old Fired) bool { return old.Before <= f.Before && !f.Through.before(old.Through) }), f)
}

func (s *Schedule) removeIf(doomed func(Pending) bool) {
	all := s.heap
	s.heap = s.heap[:0]
	for _, p := range all {
		if doomed(p) {
			s.forget(p)
		} else {
			s.push(p)
		}
	}
}

// The heap is four-way, which halves the cache misses of a deep one.
const fanOut = 4

func (s *Schedule) push(p Pending) {
	i := len(s.heap)
	s.heap = append(s.heap, p)
	for ; i > 0 && p.before(s.heap[(i-1)/fanOut].Key); i = (i - 1) / fanOut {
		s.heap[i] = s.heap[(i-1)/fanOut]
	}
	s.heap[i] = p
}

func (s *Schedule) pop() Pending {
	n := len(s.heap) - 1
	top, last := s.heap[0], s.heap[n]
	i := 0
	for least := 1; least < n; least = fanOut*i + 1 {
		for child, end := least+1, min(least+fanOut, n); child < end; child++ {
			if s.heap[child].before(s.heap[least].Key) {
				least = child
			}
		}
		if !s.heap[least].before(last.Key) {
			break
		}
		s.heap[i], i = s.heap[least], least
	}
	s.heap[i] = last
	s.heap = s.heap[:n]
	return top
}

// EncodePending writes the pending messages, for a checkpoint.
func (s *Schedule) EncodePending(c *wire.Coder) {
	topics := slices.Sorted(maps.Keys(s.targets))
	wire.Slice(c, &topics, (*wire.Coder).Text)
	numbers := make(map[*target]int, len(topics))
	for i, topic := range topics {
		numbers[s.targets[topic]] = i
	}
	var last Pending
	number := 0
	wire.Slice(c, &s.heap, func(c *wire.Coder, p *Pending) {
		if p.target != last.target {
			number = numbers[p.target]
		}
		step := Key{p.Due - last.Due, p.LogOffset - last.LogOffset}
		codePending(c, &step, &number)
		last = *p
	})
}

// DecodePending is the inverse of EncodePending.
func (s *Schedule) DecodePending(c *wire.Coder) {
	var topics []string
	wire.Slice(c, &topics, (*wire.Coder).Text)
	var last Key
	wire.Slice(c, new([]struct{}), func(c *wire.Coder, _ *struct{}) {
		var step Key
		var number int
		codePending(c, &step, &number)
		last = Key{last.Due + step.Due, last.LogOffset + step.LogOffset}
		if c.Require(number >= 0 && number < len(topics) && last.LogOffset >= 0); c.Err() == nil {
			s.Add(last, topics[number])
		}
	})
}

func codePending(c *wire.Coder, step *Key, topic *int) {
	wire.Int(c, &step.Due)
	wire.Int(c, &step.LogOffset)
	wire.Int(c, topic)
}
