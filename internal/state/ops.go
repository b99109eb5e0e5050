package state

import (
	"cmp"
	"fmt"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/wire"
)

// Op is a change to the state, and the body of one record in OpQueue.
//
// Replay may meet an op whose topic was defined in a segment that is gone. It
// does nothing then, and the snapshot that let the segment go puts all right.
type Op interface {
	// Apply makes the change. The op's record is at the log offset at.
	Apply(s *State, at int64)
	kind() uint8
	code(c *wire.Coder)
}

// newOp has the ops by kind. The numbers are part of the format.
var newOp = [...]func() Op{
	1:  func() Op { return new(DefineTopic) },
	2:  func() Op { return new(DeleteTopic) },
	3:  func() Op { return new(Subscribe) },
	4:  func() Op { return new(DeleteGroup) },
	5:  func() Op { return new(Commit) },
	6:  func() Op { return new(Ack) },
	7:  func() Op { return new(Hold) },
	8:  func() Op { return new(Trim) },
	9:  func() Op { return new(Fired) },
	10: func() Op { return new(Lose) },
	11: func() Op { return new(Excuse) },
	12: func() Op { return new(SnapshotPart) },
	13: func() Op { return new(Upgrade) },
	14: func() Op { return new(Pause) },
	15: func() Op { return new(Drop) },
	16: func() Op { return new(Limit) },
	17: func() Op { return new(Cancel) },
	18: func() Op { return new(Compacted) },
	19: func() Op { return new(Inherit) },
	20: func() Op { return new(Strand) },
}

func (*DefineTopic) kind() uint8  { return 1 }
func (*DeleteTopic) kind() uint8  { return 2 }
func (*Subscribe) kind() uint8    { return 3 }
func (*DeleteGroup) kind() uint8  { return 4 }
func (*Commit) kind() uint8       { return 5 }
func (*Ack) kind() uint8          { return 6 }
func (*Hold) kind() uint8         { return 7 }
func (*Trim) kind() uint8         { return 8 }
func (*Fired) kind() uint8        { return 9 }
func (*Lose) kind() uint8         { return 10 }
func (*Excuse) kind() uint8       { return 11 }
func (*SnapshotPart) kind() uint8 { return 12 }
func (*Upgrade) kind() uint8      { return 13 }
func (*Pause) kind() uint8        { return 14 }
func (*Drop) kind() uint8         { return 15 }
func (*Limit) kind() uint8        { return 16 }
func (*Cancel) kind() uint8       { return 17 }
func (*Compacted) kind() uint8    { return 18 }
func (*Inherit) kind() uint8      { return 19 }
func (*Strand) kind() uint8       { return 20 }

// AppendOp appends the body of an op's record to b.
func AppendOp(b []byte, op Op) []byte {
	c := wire.Encoder(b)
	kind := op.kind()
	wire.Int(c, &kind)
	op.code(c)
	return c.Rest()
}

// DecodeOp is the inverse of AppendOp. The op may share body's bytes.
func DecodeOp(body []byte) (Op, error) {
	c := wire.Decoder(body)
	var kind uint8
	wire.Int(c, &kind)
	if kind == 0 || int(kind) >= len(newOp) {
		return nil, fmt.Errorf("%w: the log has a record of kind %d, from a newer format", errs.ErrInvalid, kind)
	}
	op := newOp[kind]()
	op.code(c)
	return op, c.Err()
}

// Ref names a queue.
type Ref struct {
	Topic string
	ID    int
}

// Ref returns the queue's name.
func (q *Queue) Ref() Ref { return Ref{q.Topic.Name, q.ID} }

// Compare orders queues by topic and then by id.
func (r Ref) Compare(other Ref) int {
	return cmp.Or(cmp.Compare(r.Topic, other.Topic), cmp.Compare(r.ID, other.ID))
}

func (r *Ref) code(c *wire.Coder) {
	c.Text(&r.Topic)
	wire.Int(c, &r.ID)
}

// DefineTopic creates a topic, or adds queues to it and sets its policy.
type DefineTopic struct {
	Name   string
	Queues int
	Policy *Policy
	Owner  Owner
}

// Apply implements Op.
func (op *DefineTopic) Apply(s *State, at int64) {
	t := s.Grow(op.Name, op.Queues, at)
	s.unlink(t)
	t.Policy, t.Owner = op.Policy, op.Owner
	s.link(t)
}

func (op *DefineTopic) code(c *wire.Coder) {
	c.Text(&op.Name)
	wire.Int(c, &op.Queues)
	c.Require(isFileName(op.Name) && op.Queues > 0 && op.Queues <= MaxQueues)
	codeSettings(c, &op.Policy, &op.Owner)
}

// DeleteTopic deletes a topic, with its offsets, delays and retries.
type DeleteTopic struct{ Name string }

// Apply implements Op.
func (op *DeleteTopic) Apply(s *State, _ int64) {
	if t := s.Topics[op.Name]; t != nil {
		s.drop(t)
	}
	for t := range s.retriesFrom[op.Name] {
		s.drop(t)
	}
}

func (op *DeleteTopic) code(c *wire.Coder) { c.Text(&op.Name) }

// Subscribe makes a group hold back a topic. If the group is new to the topic
// and wants the Newest, it passes over what is there.
type Subscribe struct {
	Group, Topic string
	Newest       bool
}

// Apply implements Op.
func (op *Subscribe) Apply(s *State, _ int64) {
	known := s.Subscriptions[op.Topic][op.Group] != nil
	sub := s.subscription(op.Group, op.Topic)
	if t := s.Topics[op.Topic]; t != nil && op.Newest && !known {
		for _, q := range t.Queues {
			sub[q.ID] = &Cursor{Set: true, Next: q.Next}
		}
	}
}

func (op *Subscribe) code(c *wire.Coder) {
	c.Text(&op.Group)
	c.Text(&op.Topic)
	c.Bool(&op.Newest)
}

// DeleteGroup deletes a group's offsets and retries, and ends any pause.
type DeleteGroup struct{ Group string }

// Apply implements Op.
func (op *DeleteGroup) Apply(s *State, _ int64) {
	for topic := range s.TopicsOf(op.Group) {
		s.unsubscribe(op.Group, topic)
	}
	for t := range s.retriesOf[op.Group] {
		s.drop(t)
	}
	s.setPaused(op.Group, false)
}

func (op *DeleteGroup) code(c *wire.Coder) { c.Text(&op.Group) }

// Commit moves a group's cursor, forward or back.
type Commit struct {
	Group string
	Queue Ref
	Next  int64
}

// Apply implements Op.
func (op *Commit) Apply(s *State, _ int64) {
	if q := s.Queue(op.Queue.Topic, op.Queue.ID); q != nil {
		c := s.Cursor(op.Group, q)
		c.Set, c.Next, c.Done, c.Stall = true, op.Next, nil, Stall{}
		c.Epoch.Add(1)
	}
}

func (op *Commit) code(c *wire.Coder) {
	c.Text(&op.Group)
	op.Queue.code(c)
	codeOffset(c, &op.Next)
}

// Ack says that a group has finished some offsets. Its cursor moves only as far
// as nothing before it is unfinished.
type Ack struct {
	Group string
	Queue Ref
	Done  Ranges
}

// Apply implements Op.
func (op *Ack) Apply(s *State, _ int64) {
	q := s.Queue(op.Queue.Topic, op.Queue.ID)
	if q == nil {
		return
	}
	c := s.Cursor(op.Group, q)
	for _, r := range op.Done {
		c.Done.Add(r)
	}
	c.Set, c.Next = true, c.Done.Skip(c.Position(q))
	c.Done.DropBelow(c.Next)
	if c.Stall.To <= c.Next {
		c.Stall = Stall{}
	}
}

func (op *Ack) code(c *wire.Coder) {
	c.Text(&op.Group)
	op.Queue.code(c)
	op.Done.code(c)
}

// Hold stalls an ordered group at a failed delivery.
type Hold struct {
	Group string
	Queue Ref
	Stall Stall
}

// Apply implements Op.
func (op *Hold) Apply(s *State, _ int64) {
	if q := s.Queue(op.Queue.Topic, op.Queue.ID); q != nil {
		c := s.Cursor(op.Group, q)
		c.Set, c.Next, c.Stall = true, c.Position(q), op.Stall
	}
}

func (op *Hold) code(c *wire.Coder) {
	c.Text(&op.Group)
	op.Queue.code(c)
	op.Stall.code(c)
}

// Trim drops a queue's messages below First.
type Trim struct {
	Queue Ref
	First int64
}

// Apply implements Op.
func (op *Trim) Apply(s *State, _ int64) {
	if q := s.Queue(op.Queue.Topic, op.Queue.ID); q != nil && op.First > q.First.Load() {
		s.trim(q, op.First)
	}
}

func (op *Trim) code(c *wire.Coder) {
	op.Queue.code(c)
	codeOffset(c, &op.First)
}

// Fired says that the pending records below the log offset Before have been
// delivered, up to and including Through.
type Fired struct {
	Before  int64
	Through Key
}

// Apply implements Op.
func (op *Fired) Apply(s *State, _ int64) { s.Schedule.fire(*op) }

func (op *Fired) code(c *wire.Coder) {
	codeOffset(c, &op.Before)
	wire.Int(c, &op.Through.Due)
	codeOffset(c, &op.Through.LogOffset)
}

// Lose makes readers skip a queue's damaged offsets.
type Lose struct {
	Queue   Ref
	Offsets Range
}

// Apply implements Op.
func (op *Lose) Apply(s *State, _ int64) {
	if q := s.Queue(op.Queue.Topic, op.Queue.ID); q != nil {
		q.Lost.Add(op.Offsets)
		q.Next = max(q.Next, op.Offsets.To)
		s.Touch(q.Topic)
	}
}

func (op *Lose) code(c *wire.Coder) {
	op.Queue.code(c)
	codeRange(c, &op.Offsets)
}

// Excuse says that damaged bytes of the log have been set aside.
type Excuse struct{ LogOffsets Range }

// Apply implements Op.
func (op *Excuse) Apply(s *State, _ int64) {
	s.Excused.Add(op.LogOffsets)
	s.Schedule.removeIf(func(p Pending) bool { return op.LogOffsets.From <= p.LogOffset && p.LogOffset < op.LogOffsets.To })
}

func (op *Excuse) code(c *wire.Coder) { codeRange(c, &op.LogOffsets) }

// SnapshotPart is a piece of the whole state, which may not fit in one segment.
// A snapshot's parts follow one another with no other record between them.
type SnapshotPart struct {
	Index int
	Last  bool
	Data  []byte
}

// Apply implements Op. It has nothing to do: when a snapshot is written the
// state is already so, and replay joins the parts and calls Restore.
func (*SnapshotPart) Apply(*State, int64) {}

func (op *SnapshotPart) code(c *wire.Coder) {
	wire.Int(c, &op.Index)
	c.Bool(&op.Last)
	c.Bytes(&op.Data)
}
