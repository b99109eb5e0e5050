package state

import (
	"cmp"
	"iter"
	"slices"

	"github.com/millrace/millrace/internal/wire"
)

// Step is how many topics, queues or cursors to go through in one hold of the lock.
const Step = 1024

// Image is the state at one moment, in pieces. It shares nothing that changes.
type Image struct {
	Format int

	topics        ledger[string, topicPiece]
	subscriptions ledger[Owner, []byte]
	pending       ledger[string, Frozen]
	pauses        ledger[string, []byte]
	cancelled     sorted[Key]
	ending        []byte
}

type topicPiece struct {
	encoded   []byte
	additions []Op
	ends      []QueueEnd
}

// QueueEnd is a live queue, and its next offset in an Image.
type QueueEnd struct {
	Queue *Queue
	Next  int64
}

// Capture returns the state as it is when Capture returns. The caller holds the lock,
// and gives it up for each call of unlocked, which comes every Step or so. There is one
// Capture at a time.
//
// It copies everything once, and then again whatever has changed meanwhile, until it
// gets through the changes in one step.
func (s *State) Capture(unlocked func(work func())) *Image {
	im := new(Image)
	im.topics.copy = s.copyTopic
	im.subscriptions.copy = s.copySubscription
	im.pending.copy = s.Schedule.copyTarget
	im.pauses.copy = s.copyPause
	im.topics.expected, im.subscriptions.expected = len(s.Topics), s.SubscriptionCount
	s.changedTopics, s.changedSubscriptions = keySet[string]{}, keySet[Owner]{}
	s.Schedule.changed, s.changedPauses = keySet[string]{}, keySet[string]{}
	defer func() {
		s.changedTopics, s.changedSubscriptions, s.Schedule.changed, s.changedPauses = nil, nil, nil, nil
	}()

	spent := 0
	spend := func(cost int) {
		spent += cost
		if spent >= Step {
			spent = 0
			unlocked(im.fold)
		}
	}
	for name := range s.Topics {
		spend(im.topics.take(name))
	}
	for topic, groups := range s.Subscriptions {
		for group := range groups {
			spend(im.subscriptions.take(Owner{group, topic}))
		}
	}
	for topic := range s.Schedule.targets {
		spend(im.pending.take(topic))
	}
	for group := range s.paused {
		spend(im.pauses.take(group))
	}

	// The steps grow, so that they overtake any writer in the end.
	for step := Step; ; step += step / 8 {
		left := im.topics.takeChanged(s.changedTopics, step)
		left = im.subscriptions.takeChanged(s.changedSubscriptions, left)
		left = im.pending.takeChanged(s.Schedule.changed, left)
		left = im.pauses.takeChanged(s.changedPauses, left)
		if left > 0 || len(s.changedTopics)+len(s.changedSubscriptions)+len(s.Schedule.changed)+len(s.changedPauses) == 0 {
			break
		}
		unlocked(im.fold)
	}
	ending := snapshot{marks: s.Schedule.marks, excused: s.Excused, shrunk: s.Shrunk}
	im.ending = encode(ending.codeEnding)
	im.Format, im.cancelled = s.Format, s.Schedule.cancelled.freeze()
	if s.Format > FirstFormat {
		im.ending = appendAddition(im.ending, &Upgrade{s.Format})
	}
	return im
}

func encode(code func(*wire.Coder)) []byte {
	c := wire.Encoder(make([]byte, 0, 48))
	code(c)
	return c.Rest()
}

func (s *State) copyTopic(name string) (piece topicPiece, cost int) {
	t := s.Topics[name]
	if t == nil {
		return piece, 0
	}
	piece.encoded = encode(func(c *wire.Coder) { codeTopic(c, &t) })
	if t.Limits != (Limits{}) {
		piece.additions = append(piece.additions, &Limit{name, t.Limits})
	}
	if t.Heritage != (Heritage{}) {
		piece.additions = append(piece.additions, &Inherit{name, t.Heritage})
	}
	piece.ends = make([]QueueEnd, len(t.Queues))
	for i, q := range t.Queues {
		piece.ends[i] = QueueEnd{q, q.Next}
		if gaps := q.Gaps(); !gaps.IsEmpty() {
			piece.additions = append(piece.additions, &Drop{q.Ref(), gaps})
		}
		if q.CompactedTo > 0 {
			piece.additions = append(piece.additions, &Compacted{q.Ref(), q.CompactedTo})
		}
	}
	return piece, 2 + len(t.Queues)/4
}

func (s *State) copySubscription(o Owner) (encoded []byte, cost int) {
	sub := s.Subscriptions[o.Topic][o.Group]
	if sub == nil {
		return nil, 0
	}
	si := subscriptionImage{topic: o.Topic, group: o.Group}
	for id, cursor := range sub {
		if cursor.Set {
			si.cursors = append(si.cursors, cursorImage{id, cursor})
		}
	}
	return encode(si.code), 2 + len(sub)/2
}

func (s *State) copyPause(group string) (addition []byte, cost int) {
	if !s.paused[group] {
		return nil, 0
	}
	return appendAddition(nil, &Pause{group, true}), 2
}

func (s *Schedule) copyTarget(topic string) (f Frozen, cost int) {
	t := s.targets[topic]
	if t == nil {
		return f, 0
	}
	return Frozen{t.byDue.freeze()}, 1 + len(t.byDue.leaves)/64
}

func (im *Image) fold() {
	im.topics.fold()
	im.subscriptions.fold()
	im.pending.fold()
	im.pauses.fold()
}

// Pieces yields the snapshot, which State.Restore reads, a little at a time.
func (im *Image) Pieces() iter.Seq[[]byte] {
	im.fold()
	count := func(n int) []byte { return encode(func(c *wire.Coder) { wire.Int(c, &n) }) }
	return func(yield func([]byte) bool) {
		if !yield(count(len(im.topics.at))) {
			return
		}
		for _, piece := range im.topics.all {
			if !yield(piece.encoded) {
				return
			}
		}
		if !yield(count(len(im.subscriptions.at))) {
			return
		}
		for _, encoded := range im.subscriptions.all {
			if !yield(encoded) {
				return
			}
		}
		if yield(im.ending) && im.Format > FirstFormat {
			im.additions(yield)
		}
	}
}

func (im *Image) additions(yield func([]byte) bool) {
	if im.cancelled.len > 0 && !yield(appendAddition(nil, &Cancel{Keys: slices.Collect(im.cancelled.all())})) {
		return
	}
	for _, piece := range im.topics.all {
		for _, op := range piece.additions {
			if !yield(appendAddition(nil, op)) {
				return
			}
		}
	}
	for op := range im.strands {
		if !yield(appendAddition(nil, op)) {
			return
		}
	}
	for _, addition := range im.pauses.all {
		if !yield(addition) {
			return
		}
	}
}

// Snapshot returns all the Pieces in one. It has all but the list of pending messages.
func (im *Image) Snapshot() (snapshot []byte) {
	for piece := range im.Pieces() {
		snapshot = append(snapshot, piece...)
	}
	return snapshot
}

// Queues returns the queues in the order of State.Queues.
func (im *Image) Queues() []QueueEnd {
	im.fold()
	topics := make([][]QueueEnd, 0, len(im.topics.at))
	for _, piece := range im.topics.all {
		topics = append(topics, piece.ends)
	}
	slices.SortFunc(topics, func(a, b []QueueEnd) int { return cmp.Compare(a[0].Queue.Topic.Name, b[0].Queue.Topic.Name) })
	return slices.Concat(topics...)
}

// Pending returns the pending messages, in the order they are due.
func (im *Image) Pending() (all []Pending) {
	im.fold()
	for topic, f := range im.pending.all {
		for k := range f.Keys() {
			all = append(all, Pending{k, topic})
		}
	}
	slices.SortFunc(all, func(a, b Pending) int { return a.compare(b.Key) })
	return all
}
