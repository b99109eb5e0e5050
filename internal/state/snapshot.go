package state

import (
	"strings"

	"github.com/millrace/millrace/internal/wire"
)

// snapshot is the state in the form that is stored. An Image has it in encoded pieces.
type snapshot struct {
	topics        []*Topic
	subscriptions []subscriptionImage
	marks         []Fired
	excused       Ranges
	shrunk        bool
}

type subscriptionImage struct {
	topic, group string
	cursors      []cursorImage
}

type cursorImage struct {
	queue int
	*Cursor
}

// Restore replaces the state by a snapshot. The pending messages stay, unless the
// snapshot shows them delivered or their topic deleted.
func (s *State) Restore(encoded []byte) error {
	var im snapshot
	c := wire.Decoder(encoded)
	im.code(c)
	additions, err := decodeAdditions(c)
	if err != nil {
		return err
	}
	old := s.Topics
	s.empty()
	for _, t := range im.topics {
		s.add(t)
	}
	for name, was := range old {
		if t := s.Topics[name]; t == nil || t.Born != was.Born {
			s.Dropped = append(s.Dropped, was)
		}
	}
	for _, si := range im.subscriptions {
		sub := s.subscription(si.group, si.topic)
		for _, ci := range si.cursors {
			sub[ci.queue] = ci.Cursor
		}
	}
	s.Schedule.cancelled = sorted[Key]{}
	s.Schedule.forgetStranded()
	for _, op := range additions {
		op.Apply(s, 0)
	}
	s.Excused, s.Shrunk, s.Schedule.marks = im.excused, im.shrunk, im.marks
	s.Schedule.removeIf(func(p Pending) bool {
		t := s.Topics[p.Topic]
		return t == nil || p.LogOffset < t.Born || s.Schedule.isOver(p.Key) || s.Excused.Contains(p.LogOffset)
	})
	return nil
}

func (im *snapshot) code(c *wire.Coder) {
	wire.Slice(c, &im.topics, codeTopic)
	wire.Slice(c, &im.subscriptions, func(c *wire.Coder, si *subscriptionImage) { si.code(c) })
	im.codeEnding(c)
}

func (si *subscriptionImage) code(c *wire.Coder) {
	c.Text(&si.topic)
	c.Text(&si.group)
	wire.Slice(c, &si.cursors, codeCursor)
}

func (im *snapshot) codeEnding(c *wire.Coder) {
	wire.Slice(c, &im.marks, func(c *wire.Coder, f *Fired) { f.code(c) })
	im.excused.code(c)
	c.Bool(&im.shrunk)
}

func codeTopic(c *wire.Coder, p **Topic) {
	if *p == nil {
		*p = new(Topic)
	}
	t, id := *p, 0
	c.Text(&t.Name)
	c.Text(&t.Dir)
	codeOffset(c, &t.Born)
	codeSettings(c, &t.Policy, &t.Owner)
	wire.Slice(c, &t.Queues, func(c *wire.Coder, q **Queue) {
		if *q == nil {
			*q = &Queue{Topic: t, ID: id}
		}
		(*q).code(c)
		id++
	})
	c.Require(isFileName(t.Name) && isFileName(t.Dir) && len(t.Queues) > 0 && len(t.Queues) <= MaxQueues)
}

// isFileName keeps a crafted store from leading out of its directory.
func isFileName(name string) bool {
	return name != "" && name[0] != '.' && !strings.ContainsAny(name, `/\:`)
}

func (q *Queue) code(c *wire.Coder) {
	first := q.First.Load()
	codeOffset(c, &q.Born)
	codeOffset(c, &first)
	codeOffset(c, &q.Next)
	c.Require(first <= q.Next)
	if first != q.First.Load() { // only in decoding
		q.First.Store(first)
	}
	q.Lost.code(c)
}

func codeSettings(c *wire.Coder, policy **Policy, owner *Owner) {
	has := *policy != nil
	c.Bool(&has)
	if has {
		if *policy == nil {
			*policy = new(Policy)
		}
		wire.Int(c, &(*policy).MaxAge)
		c.Bool(&(*policy).Consumed)
	}
	c.Text(&owner.Group)
	c.Text(&owner.Topic)
}

func codeCursor(c *wire.Coder, ci *cursorImage) {
	if ci.Cursor == nil {
		ci.Cursor = &Cursor{Set: true}
	}
	wire.Int(c, &ci.queue)
	codeOffset(c, &ci.Next)
	ci.Done.code(c)
	ci.Stall.code(c)
}

func (st *Stall) code(c *wire.Coder) {
	codeRange(c, &st.Range)
	wire.Int(c, &st.Retries)
	wire.Int(c, &st.Due)
}

// TopicBytes is about the most that a topic takes in a checkpoint, without its groups and gaps.
func TopicBytes(name string, queues int) int64 { return 2*int64(len(name)) + 32 + 48*int64(queues) }

// PendingBytes is the same for a pending message.
const PendingBytes = 16

// BytesOf is TopicBytes with all that belongs to a topic.
func (s *State) BytesOf(t *Topic) int64 {
	bytes := TopicBytes(t.Name, len(t.Queues)) + int64(len(t.Heritage.Config)) + PendingBytes*int64(s.Schedule.Count(t.Name))
	for _, q := range t.Queues {
		bytes += q.Gaps().Bytes() + (q.Next-q.First.Load())/200 // the latter for its index's checksums
	}
	for group, sub := range s.Subscriptions[t.Name] {
		bytes += int64(len(group) + len(t.Name) + 8)
		for _, c := range sub {
			bytes += 16 + 10*int64(len(c.Done))
		}
	}
	return bytes
}
