package state

import (
	"cmp"
	"container/heap"
	"iter"
	"maps"
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Key orders pending messages: by due time, and then as they were put.
type Key struct {
	Due       int64 // Unix milliseconds
	LogOffset int64
}

// FirstKey is before every other.
var FirstKey = Key{Due: math.MinInt64}

func (k Key) compare(other Key) int {
	return cmp.Or(cmp.Compare(k.Due, other.Due), cmp.Compare(k.LogOffset, other.LogOffset))
}

func (k Key) before(other Key) bool {
	return k.Due < other.Due || k.Due == other.Due && k.LogOffset < other.LogOffset
}

// Pending is a delayed message or a retry that waits in the log.
type Pending struct {
	Key
	Topic string // that it is for
}

// IDHash stands for a message's id. Others share it.
type IDHash uint32

// HashID is part of the format.
func HashID(id []byte) IDHash { return IDHash(xxhash.Sum64(id)) }

// Schedule holds the pending messages, in 32 bytes for each and some slack.
//
// Deliveries are logged as a watermark and not one by one. So a snapshot need
// not list what is pending: that is every pending record in the log that no
// watermark covers, and that has not been cancelled.
type Schedule struct {
	segmentSize int64
	targets     map[string]*target
	soonest     targetHeap
	pins        tally       // how many are in each segment, by its start
	marks       []Fired     // none of which covers another
	cancelled   sorted[Key] // that no mark covers, and whose records may still be in the log
	changed     keySet[string]
}

// target is one topic's pending messages, which so can be dropped at once.
type target struct {
	topic    string
	byDue    sorted[waiting]
	byID     idIndex
	pins     tally
	stranded int
	index    int // in soonest
}

// halves is an int64 that needs no padding beside a hash. An array would not be kept in registers.
type halves struct{ low, high uint32 }

func halve(n int64) halves  { return halves{uint32(n), uint32(n >> 32)} }
func (h halves) int() int64 { return int64(h.low) | int64(h.high)<<32 }

// waiting is a pending message, in the order of Key.
type waiting struct {
	due halves
	named
}

func waitingAt(k Key, id IDHash) waiting { return waiting{halve(k.Due), named{halve(k.LogOffset), id}} }
func (w waiting) key() Key               { return Key{w.due.int(), w.logOffset.int()} }

func (w waiting) before(other waiting) bool {
	if w.due != other.due {
		return w.due.int() < other.due.int()
	}
	return w.logOffset.int() < other.logOffset.int()
}

type tally map[int64]int

func (t tally) add(key int64, n int) {
	t[key] += n
	if n < 0 && t[key] == 0 {
		delete(t, key)
	}
}

// Add notes a pending record.
func (s *Schedule) Add(k Key, topic string, id IDHash) {
	w := waitingAt(k, id)
	if t, added := s.addByDue(w, topic); added {
		t.byID.add(w.named)
	}
}

func (s *Schedule) addByDue(w waiting, topic string) (t *target, added bool) {
	t = s.targets[topic]
	if t == nil {
		t = &target{topic: topic, byID: idIndexFor(0), pins: tally{}}
		s.targets[topic] = t
	}
	if !t.byDue.add(w) {
		return t, false
	}
	s.pin(t, w.key(), +1)
	if t.byDue.len == 1 {
		heap.Push(&s.soonest, t)
	} else if t.byDue.first() == w {
		heap.Fix(&s.soonest, t.index)
	}
	return t, true
}

func (s *Schedule) remove(t *target, k Key) {
	w, found := t.byDue.remove(waitingAt(k, 0))
	if !found {
		return
	}
	t.byID.remove(w.named)
	s.pin(t, k, -1)
	if t.byDue.len == 0 {
		heap.Remove(&s.soonest, t.index)
		delete(s.targets, t.topic)
	} else if len(s.soonest) > 1 {
		heap.Fix(&s.soonest, t.index)
	}
}

func (s *Schedule) pin(t *target, k Key, n int) {
	segment := k.LogOffset - k.LogOffset%s.segmentSize
	s.pins.add(segment, n)
	t.pins.add(segment, n)
	if k.Due == Never {
		t.stranded += n
	}
	s.changed.add(t.topic)
}

// Count returns how many messages are pending for a topic, and not stranded.
func (s *Schedule) Count(topic string) int {
	if t := s.targets[topic]; t != nil {
		return t.byDue.len - t.stranded
	}
	return 0
}

// Has reports whether a message is pending.
func (s *Schedule) Has(p Pending) bool {
	t := s.targets[p.Topic]
	return t != nil && t.byDue.has(waitingAt(p.Key, 0))
}

// WithID returns the log offsets of a topic's pending messages whose ids have a hash.
func (s *Schedule) WithID(topic string, id IDHash) []int64 {
	if t := s.targets[topic]; t != nil {
		return t.byID.with(id)
	}
	return nil
}

// Earliest returns the message that is due first.
func (s *Schedule) Earliest() (k Key, ok bool) {
	if len(s.soonest) == 0 {
		return Key{}, false
	}
	k = s.soonest[0].byDue.first().key()
	return k, k.Due != Never
}

// Due returns, in order, up to limit messages that are due by now. They stay
// pending until a Fired covers them.
func (s *Schedule) Due(now int64, limit int) []Pending {
	return s.upTo(Key{now, math.MaxInt64}, limit)
}

func (s *Schedule) upTo(last Key, limit int) []Pending {
	list := shortList{last: last, limit: limit}
	var visit func(index int)
	visit = func(index int) {
		// Those below it in the heap begin no sooner.
		if index < len(s.soonest) && list.offer(s.soonest[index], FirstKey) {
			visit(2*index + 1)
			visit(2*index + 2)
		}
	}
	visit(0)
	return list.cut()
}

// From returns, in order, up to limit of some topics' messages, from a key on.
func (s *Schedule) From(topics []string, from Key, limit int) []Pending {
	list := shortList{last: Key{Never - 1, math.MaxInt64}, limit: limit}
	for _, topic := range topics {
		if t := s.targets[topic]; t != nil {
			list.offer(t, from)
		}
	}
	return list.cut()
}

// shortList keeps the soonest messages of the targets that it is offered.
type shortList struct {
	kept   []Pending
	last   Key // none beyond it is wanted
	limit  int
	offers int // since the last cut, that were taken up
}

func (l *shortList) offer(t *target, from Key) (tookAny bool) {
	before := len(l.kept)
	for w := range t.byDue.from(waitingAt(from, 0)) {
		if l.last.before(w.key()) || len(l.kept)-before == l.limit {
			break
		}
		l.kept = append(l.kept, Pending{w.key(), t.topic})
	}
	if len(l.kept) == before {
		return false
	}
	l.offers++
	if len(l.kept)/2 >= l.limit {
		l.cut()
	}
	return true
}

func (l *shortList) cut() []Pending {
	if l.offers > 1 {
		slices.SortFunc(l.kept, func(a, b Pending) int { return a.compare(b.Key) })
		l.offers = 1
	}
	if len(l.kept) >= l.limit {
		l.kept = l.kept[:l.limit]
		l.last = l.kept[l.limit-1].Key
	}
	return l.kept
}

// Pins yields the start of each segment that holds pending messages, and how many.
func (s *Schedule) Pins() iter.Seq2[int64, int] { return maps.All(s.pins) }

// PinsOf returns that number for one segment.
func (s *Schedule) PinsOf(segment int64) int { return s.pins[segment] }

// Targets yields the topics that have pending messages.
func (s *Schedule) Targets() iter.Seq[string] { return maps.Keys(s.targets) }

// Frozen is a topic's pending messages at one moment. It needs no lock.
type Frozen struct{ byDue sorted[waiting] }

// Freeze copies no key.
func (s *Schedule) Freeze(topic string) Frozen {
	f, _ := s.copyTarget(topic)
	return f
}

// Keys yields them in order.
func (f Frozen) Keys() iter.Seq[Key] {
	return func(yield func(Key) bool) {
		f.byDue.all()(func(w waiting) bool { return yield(w.key()) })
	}
}

// Has reports whether a message was pending.
func (f Frozen) Has(k Key) bool { return f.byDue.has(waitingAt(k, 0)) }

func (f Fired) covers(k Key) bool { return k.LogOffset < f.Before && !f.Through.before(k) }

func (s *Schedule) fire(f Fired) {
	for _, p := range s.upTo(f.Through, math.MaxInt) {
		if f.covers(p.Key) { // else it was put since the delivery was prepared
			s.remove(s.targets[p.Topic], p.Key)
		}
	}
	for s.cancelled.len > 0 && f.covers(s.cancelled.first()) {
		s.cancelled.remove(s.cancelled.first())
	}
	covered := func(old Fired) bool { return old.Before <= f.Before && !f.Through.before(old.Through) }
	s.marks = append(slices.DeleteFunc(s.marks, covered), f)
}

// isOver reports whether a pending record has been delivered, or cancelled.
func (s *Schedule) isOver(k Key) bool {
	return s.cancelled.has(k) || slices.ContainsFunc(s.marks, func(mark Fired) bool { return mark.covers(k) })
}

// drop forgets a topic's pending messages.
func (s *Schedule) drop(topic string) {
	t := s.targets[topic]
	if t == nil {
		return
	}
	for segment, n := range t.pins {
		s.pins.add(segment, -n)
	}
	heap.Remove(&s.soonest, t.index)
	delete(s.targets, topic)
	s.changed.add(topic)
}

// removeIf goes through all that is pending, and so is only for Open and Repair.
func (s *Schedule) removeIf(doomed func(Pending) bool) {
	for topic, t := range s.targets {
		for k := range s.Freeze(topic).Keys() {
			if doomed(Pending{k, topic}) {
				s.remove(t, k)
			}
		}
	}
}

// targetHeap implements heap.Interface.
type targetHeap []*target

func (h targetHeap) Len() int           { return len(h) }
func (h targetHeap) Less(i, j int) bool { return h[i].byDue.first().before(h[j].byDue.first()) }

func (h targetHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *targetHeap) Push(x any) {
	t, _ := x.(*target)
	t.index = len(*h)
	*h = append(*h, t)
}

func (h *targetHeap) Pop() any {
	*h = slices.Delete(*h, len(*h)-1, len(*h))
	return nil
}
