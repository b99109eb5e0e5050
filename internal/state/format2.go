package state

import (
	"fmt"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/wire"
)

// What format 2 adds is these ops. A snapshot has their sum as a list of them, after all
// that format 1 has.

// A store has the first format until it holds an op of a later one, or a packed file.
const (
	FirstFormat  = 1
	LatestFormat = 2
)

// FormatOf returns the first format that has an op.
func FormatOf(op Op) int {
	switch op.(type) {
	case *Upgrade, *Pause, *Drop, *Limit, *Cancel, *Compacted, *Inherit, *Strand:
		return 2
	}
	return FirstFormat
}

// Upgrade stands before the first packing, and each snapshot of format 2. An earlier release
// would overlook a packed file and a snapshot's additions, but it refuses this.
type Upgrade struct{ Format int }

// Apply implements Op.
func (op *Upgrade) Apply(s *State, _ int64) { s.Format = max(s.Format, op.Format) }

func (op *Upgrade) code(c *wire.Coder) {
	wire.Int(c, &op.Format)
	c.Require(op.Format > FirstFormat && op.Format <= LatestFormat)
}

// Pause stops a group's deliveries, or lets them go on.
type Pause struct {
	Group  string
	Paused bool
}

// Apply implements Op.
func (op *Pause) Apply(s *State, _ int64) {
	s.Format = max(s.Format, FormatOf(op))
	s.setPaused(op.Group, op.Paused)
}

func (op *Pause) code(c *wire.Coder) {
	c.Text(&op.Group)
	c.Bool(&op.Paused)
}

// Drop drops messages from anywhere in a queue.
type Drop struct {
	Queue   Ref
	Offsets Gaps
}

// Apply implements Op.
func (op *Drop) Apply(s *State, _ int64) {
	s.Format = max(s.Format, FormatOf(op))
	q := s.Queue(op.Queue.Topic, op.Queue.ID)
	if q == nil {
		return
	}
	gaps := q.Gaps().With(op.Offsets)
	q.gaps.Store(&gaps)
	q.Next = max(q.Next, op.Offsets.end())
	s.Touch(q.Topic)
	s.Shrunk = true
}

func (op *Drop) code(c *wire.Coder) {
	op.Queue.code(c)
	op.Offsets.code(c)
}

// Limit sets a topic's.
type Limit struct {
	Topic string
	Limits
}

// Apply implements Op.
func (op *Limit) Apply(s *State, _ int64) {
	s.Format = max(s.Format, FormatOf(op))
	if t := s.Topics[op.Topic]; t != nil {
		t.Limits = op.Limits
		s.Touch(t)
	}
}

func (op *Limit) code(c *wire.Coder) {
	c.Text(&op.Topic)
	wire.Int(c, &op.MaxMessages)
	wire.Int(c, &op.MaxBytes)
	c.Bool(&op.Compact)
	c.Require(op.MaxMessages >= 0 && op.MaxBytes >= 0)
}

// Cancel drops pending messages that are for a topic. A snapshot's names none.
type Cancel struct {
	Topic string
	Keys  []Key
}

// Apply implements Op.
func (op *Cancel) Apply(s *State, _ int64) {
	s.Format = max(s.Format, FormatOf(op))
	s.Schedule.cancel(op.Topic, op.Keys)
	s.Shrunk = true
}

func (op *Cancel) code(c *wire.Coder) {
	c.Text(&op.Topic)
	wire.Slice(c, &op.Keys, func(c *wire.Coder, k *Key) {
		wire.Int(c, &k.Due)
		codeOffset(c, &k.LogOffset)
	})
}

// Compacted sets a queue's CompactedTo, which spares the next Open that work.
type Compacted struct {
	Queue Ref
	To    int64
}

// Apply implements Op.
func (op *Compacted) Apply(s *State, _ int64) {
	s.Format = max(s.Format, FormatOf(op))
	if q := s.Queue(op.Queue.Topic, op.Queue.ID); q != nil {
		q.CompactedTo = op.To
		s.Touch(q.Topic)
	}
}

func (op *Compacted) code(c *wire.Coder) {
	op.Queue.code(c)
	codeOffset(c, &op.To)
}

// Inherit sets what a topic has from a broker.
type Inherit struct {
	Topic string
	Heritage
}

// Apply implements Op.
func (op *Inherit) Apply(s *State, _ int64) {
	s.Format = max(s.Format, FormatOf(op))
	if t := s.Topics[op.Topic]; t != nil {
		t.Heritage = op.Heritage
		s.Touch(t)
	}
}

func (op *Inherit) code(c *wire.Coder) {
	c.Text(&op.Topic)
	c.Bool(&op.System)
	c.Text(&op.Config)
}

// Strand keeps a pending message that could not be read when it was due.
type Strand struct {
	Topic     string
	LogOffset int64
	ID        IDHash
}

// Apply implements Op.
func (op *Strand) Apply(s *State, _ int64) {
	s.Format = max(s.Format, FormatOf(op))
	if t := s.Topics[op.Topic]; t != nil {
		s.Schedule.Add(Key{Never, op.LogOffset}, t.Name, op.ID)
	}
}

func (op *Strand) code(c *wire.Coder) {
	c.Text(&op.Topic)
	codeOffset(c, &op.LogOffset)
	id := int64(op.ID)
	wire.Int(c, &id)
	c.Require(id == int64(IDHash(id)))
	op.ID = IDHash(id)
}

// appendAddition appends an op to a snapshot's list.
func appendAddition(b []byte, op Op) []byte {
	c, body := wire.Encoder(b), AppendOp(nil, op)
	c.Bytes(&body)
	return c.Rest()
}

// decodeAdditions reads the list, which takes up the rest of a snapshot.
func decodeAdditions(c *wire.Coder) (ops []Op, err error) {
	for len(c.Rest()) > 0 {
		var body []byte
		c.Bytes(&body)
		op, err := DecodeOp(body)
		if err != nil || FormatOf(op) == FirstFormat {
			return nil, fmt.Errorf("%w: a snapshot ends with what no format adds to it", errs.ErrCorrupt)
		}
		ops = append(ops, op)
	}
	return ops, c.Err()
}
