package engine

import (
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/batchrule"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/state"
)

// Draft is an atomic append in the making. Its records are encoded as they are
// added, outside the append lock, and get their places when it is committed.
// A method that returns an error has added nothing.
type Draft struct {
	claim
	e       *Engine
	encoder record.Encoder
	buf     []byte
	items   []item // one for each record in buf
	scratch []byte
}

// class says what a draft may do when space is short. A draft has the greatest
// of its items'.
type class uint8

const (
	advance class = iota // only moves cursors and first offsets, so can do without the log
	upkeep               // changes other state, and may use all of the reserve
	move                 // copies a message that was accepted, so may exceed MaxBytes
	put
)

type item struct {
	Result
	size int

	// A message has queue, and a pending one has due too. An op has neither.
	op    state.Op
	topic []byte // a pending message's target; for any other, set by plan
	route
	follows  bool // goes where the item before it went
	tagsCode int64
	pending  bool
	due      int64
	dedupID  string
	check    Check

	// Set under the append lock.
	q        *state.Queue // nil if the topic is yet to be created
	tookTurn *state.Topic // whose round robin it advanced
	dropped  bool
	original *Result // of a duplicate
}

// Result is where a message was stored.
type Result struct {
	QueueID           int
	Offset, LogOffset int64
	Duplicate         bool
	ID                record.ID // if one was generated
}

// Check is called under the append lock, just before its item is stored. It may
// return ErrSkip, or an error that fails the whole draft.
type Check func() error

// ErrSkip makes a Check leave its item out.
var ErrSkip = fmt.Errorf("%w: skipped", errs.ErrNotFound)

// Draft returns an empty draft, which the caller must Release.
func (e *Engine) Draft() *Draft {
	d, ok := e.drafts.Get().(*Draft)
	if !ok {
		d = &Draft{e: e}
		d.encoder.Compression = record.Compression(e.cfg.Compression)
	}
	d.begin(advance)
	return d
}

// Release ends the draft's use.
func (d *Draft) Release() {
	if cap(d.buf)+d.encoder.Held() > maxPooled {
		return
	}
	d.reset()
	d.e.drafts.Put(d)
}

func (d *Draft) reset() {
	clear(d.items)
	d.buf, d.items = d.buf[:0], d.items[:0]
	d.class, d.stored, d.swept = advance, false, false
}

// Refresh takes the time, which a draft that was long in the making should do again.
func (d *Draft) Refresh() {
	d.clock.read()
	d.began = d.clock.elapsed
}

// Len returns how many items the draft has.
func (d *Draft) Len() int { return len(d.items) }

// Result returns where item i was stored.
func (d *Draft) Result(i int) *Result { return &d.items[i].Result }

// room returns how many more bytes fit in one append.
func (d *Draft) room() int { return int(d.e.segmentSize) - commitlog.BlankSize - len(d.buf) }

// headroom is what a message must leave free in a segment, so that a copy with
// its route, as a retry or a dead letter, still fits in one.
const headroom = 320

// Put adds a message. It keeps nothing of m, which so stays on its caller's stack.
func (d *Draft) Put(m *codec.Message, queue int, shared codec.Properties) error {
	e, start := d.e, len(d.buf)
	if len(m.Body) > e.cfg.MaxMessageSize {
		return fmt.Errorf("%w: the body has %d bytes, the limit is %d", errs.ErrTooLarge, len(m.Body), e.cfg.MaxMessageSize)
	}
	if err := checkUserTopic(m.Topic); err != nil {
		return err
	}
	dedups := m.ID != "" && e.dedup.Window > 0
	if dedups {
		d.scratch = codec.Properties(append(d.scratch[:0], shared...)).Append(prop.Dedup, "1")
		shared = d.scratch
	}
	defer d.encoder.Reset()
	if err := d.encoder.Add((*record.Message)(m), shared, d.clock.millis); err != nil {
		return err
	}
	part := &d.encoder.Parts[0]
	size := part.Size
	if limit := int(e.segmentSize) - commitlog.BlankSize - headroom; size > limit {
		return fmt.Errorf("%w: the message takes %d bytes as a record, and the limit with segments of %d bytes is %d",
			errs.ErrTooLarge, size, e.segmentSize, limit)
	}
	it, err := d.add(d.encoder.AppendUnsealed(d.buf))
	if err != nil {
		return err
	}
	it.ID, it.queue, it.tagsCode = part.ID, queue, part.TagsCode
	if m.ShardKey != "" {
		it.sharded, it.shard = true, xxhash.Sum64String(m.ShardKey)
	}
	if dedups {
		it.dedupID = strings.Clone(m.ID)
	}
	if !m.DeliverAt.IsZero() && m.DeliverAt.After(d.clock.time()) {
		before := len(d.items) - 1
		if err := d.delay(start); err != nil {
			d.truncate(before, start)
			return err
		}
	}
	d.class = put
	return nil
}

// PutBatch adds messages that all go to one queue.
func (d *Draft) PutBatch(msgs []codec.Message, queue int, shared codec.Properties) error {
	if err := batchrule.Check(msgs, d.e.cfg.MaxMessageSize); err != nil {
		return err
	}
	first, start := len(d.items), len(d.buf)
	for i := range msgs {
		if err := d.Put(&msgs[i], queue, shared); err != nil {
			d.truncate(first, start)
			return batchrule.At(i, err)
		}
		it := &d.items[first+i]
		if it.follows = i > 0; it.sharded {
			d.items[first].sharded, d.items[first].shard = true, it.shard
		}
	}
	return nil
}

func isReserved(topic string) bool { return state.Hidden(topic) || topic == prop.ScheduleTopic }

func checkUserTopic(topic string) error {
	if isReserved(topic) {
		return fmt.Errorf("%w: topic %q is reserved", errs.ErrInvalid, strings.Clone(topic))
	}
	return nil
}

// Op adds a change of state. Its check may be nil.
func (d *Draft) Op(op state.Op, check Check) error {
	millis := d.clock.millis
	fields := codec.Fields{
		Topic: []byte(state.System), QueueID: state.OpQueue, Body: state.EncodeOp(op),
		BornAt: millis, Properties: codec.Properties(nil).AppendSeal(),
	}
	buf, err := fields.Append(d.buf)
	if err != nil {
		return err
	}
	it, err := d.add(buf)
	if err != nil {
		return err
	}
	switch it.op, it.check = op, check; op.(type) {
	case *state.Ack, *state.Commit, *state.Hold, *state.Trim:
	default:
		d.class = max(d.class, upkeep)
	}
	return nil
}

// add takes buf, which is d.buf and one more record, and returns the record's item.
func (d *Draft) add(buf []byte) (*item, error) {
	start := len(d.buf)
	if len(buf)-start > d.room() {
		return nil, fmt.Errorf("%w: the append reaches %d bytes as records, and a segment holds %d",
			errs.ErrTooLarge, len(buf), d.e.segmentSize-commitlog.BlankSize)
	}
	d.buf, d.items = buf, append(d.items, item{})
	it := &d.items[len(d.items)-1]
	it.size = len(buf) - start
	return it, nil
}

func (d *Draft) truncate(items, bytes int) {
	clear(d.items[items:])
	d.items, d.buf = d.items[:items], d.buf[:bytes]
}
