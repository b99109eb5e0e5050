package journal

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
	j        *Journal
	encoder  record.Encoder
	buf      []byte
	items    []item // one for each record in buf
	scratch  []byte
	sequels  []Sequel
	finishes []finishing
	exempt   bool
	format   int // that its ops need, or 0
}

type item struct {
	Result
	size int

	// A message has queue, and a pending one has due too. An op has neither.
	op    state.Op
	topic []byte // a pending message's target; for any other, set by plan
	route
	follows    bool // goes where the item before it went
	tagsCode   int64
	pending    bool
	due        int64
	idHash     state.IDHash
	dedupID    string
	check      Check
	conditions Conditions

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
type Check func(*state.State) error

// Sequel is called under the append lock, once its draft has been applied. What it returns,
// unless that is nil, is called under the lock too, when readers can see the draft.
type Sequel func(*state.State) (shown func())

// Then adds a sequel.
func (d *Draft) Then(s Sequel) { d.sequels = append(d.sequels, s) }

// ErrSkip makes a Check leave its item out.
var ErrSkip = fmt.Errorf("%w: skipped", errs.ErrNotFound)

// WhileExists returns a check that skips its item once the topic is deleted.
func WhileExists(t *state.Topic) Check {
	return func(*state.State) error {
		if t.Deleted.Load() {
			return ErrSkip
		}
		return nil
	}
}

// Draft returns an empty draft, which the caller must Release.
func (j *Journal) Draft() *Draft {
	d, ok := j.drafts.Get().(*Draft)
	if !ok {
		d = &Draft{j: j}
		d.encoder.Compression = record.Compression(j.limits.Compression)
	}
	d.begin(advance, unlimited)
	return d
}

// Release ends the draft's use.
func (d *Draft) Release() {
	if cap(d.buf)+d.encoder.Held() > maxPooled {
		return
	}
	d.reset()
	d.j.drafts.Put(d)
}

func (d *Draft) reset() {
	clear(d.items)
	clear(d.sequels)
	clear(d.finishes)
	d.finishes, d.exempt, d.format = d.finishes[:0], false, 0
	d.buf, d.items, d.sequels = d.buf[:0], d.items[:0], d.sequels[:0]
}

// restart makes a draft that has been committed ready for more.
func (d *Draft) restart() {
	d.reset()
	d.begin(advance, unlimited)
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

// Size returns the bytes of its records.
func (d *Draft) Size() int { return len(d.buf) }

// Room returns how many more bytes fit in one append.
func (d *Draft) Room() int { return int(d.j.SegmentSize) - commitlog.BlankSize - len(d.buf) }

// headroom is what a message must leave free in a segment, so that a copy with
// its route, as a retry or a dead letter, still fits in one.
const headroom = 320

// Put adds a message. It keeps nothing of m, which so stays on its caller's stack.
func (d *Draft) Put(m *codec.Message, queue int, shared codec.Properties) error {
	j, start := d.j, len(d.buf)
	if len(m.Body) > j.limits.MaxMessageSize {
		return fmt.Errorf("%w: the body has %d bytes, the limit is %d", errs.ErrTooLarge, len(m.Body), j.limits.MaxMessageSize)
	}
	if err := CheckNotReserved(m.Topic); err != nil {
		return err
	}
	dedups := m.ID != "" && j.limits.Dedups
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
	if limit := int(j.SegmentSize) - commitlog.BlankSize - headroom; size > limit {
		return fmt.Errorf("%w: the message takes %d bytes as a record, and the limit with segments of %d bytes is %d",
			errs.ErrTooLarge, size, j.SegmentSize, limit)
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
	if d.clock.isBefore(m.DeliverAt) {
		before := len(d.items) - 1
		if err := d.delay(m, start); err != nil {
			d.truncate(before, start)
			return err
		}
	}
	d.class, d.allowance = put, forGrowth
	return nil
}

// PutBatch adds messages that all go to one queue.
func (d *Draft) PutBatch(msgs []codec.Message, queue int, shared codec.Properties) error {
	if err := batchrule.Check(msgs, d.j.limits.MaxMessageSize); err != nil {
		return err
	}
	return d.AllOrNone(func() error { return d.putAll(msgs, queue, shared) })
}

func (d *Draft) putAll(msgs []codec.Message, queue int, shared codec.Properties) error {
	first := len(d.items)
	for i := range msgs {
		if err := d.Put(&msgs[i], queue, shared); err != nil {
			return batchrule.At(i, err)
		}
		it := &d.items[first+i]
		it.follows = i > 0
		if it.sharded {
			d.items[first].sharded, d.items[first].shard = true, it.shard
		}
	}
	return nil
}

func isReserved(topic string) bool { return state.Hidden(topic) || topic == prop.ScheduleTopic }

// CheckNotReserved returns ErrInvalid for a topic that is the store's own, or a broker's.
func CheckNotReserved(topic string) error {
	if isReserved(topic) {
		return fmt.Errorf("%w: topic %q is reserved", errs.ErrInvalid, strings.Clone(topic))
	}
	return nil
}

// Op adds a change of state. Its check may be nil.
func (d *Draft) Op(op state.Op, check Check) error {
	d.scratch = state.AppendOp(d.scratch[:0], op)
	fields := codec.Fields{
		Topic: systemTopic, QueueID: state.OpQueue, Body: d.scratch,
		BornAt: d.clock.millis, Properties: codec.Properties(nil).AppendSeal(),
	}
	buf, err := fields.Append(d.buf)
	if err != nil {
		return err
	}
	it, err := d.add(buf)
	if err != nil {
		return err
	}
	it.op, it.check = op, check
	d.format = max(d.format, state.FormatOf(op))
	switch op.(type) {
	case *state.Ack, *state.Commit, *state.Hold, *state.Trim, *state.Drop, *state.Compacted:
		d.allowance = min(d.allowance, forProgress)
	case *state.Cancel: // of which there may be as many as messages
		d.class, d.allowance = max(d.class, upkeep), min(d.allowance, forProgress)
	default:
		d.class = max(d.class, upkeep)
	}
	return nil
}

// add takes buf, which is d.buf and one more record, and returns the record's item.
func (d *Draft) add(buf []byte) (*item, error) {
	start := len(d.buf)
	if len(buf)-start > d.Room() {
		return nil, fmt.Errorf("%w: the append reaches %d bytes as records, and a segment holds %d",
			errs.ErrTooLarge, len(buf), d.j.SegmentSize-commitlog.BlankSize)
	}
	d.buf, d.items = buf, append(d.items, item{})
	it := &d.items[len(d.items)-1]
	it.size = len(buf) - start
	return it, nil
}

// AllOrNone takes back what add has added, if it fails.
func (d *Draft) AllOrNone(add func() error) error {
	items, bytes := len(d.items), len(d.buf)
	err := add()
	if err != nil {
		d.truncate(items, bytes)
	}
	return err
}

func (d *Draft) truncate(items, bytes int) {
	clear(d.items[items:])
	d.items, d.buf = d.items[:items], d.buf[:bytes]
}

// keptRecords returns the records of the items that are not dropped.
func (d *Draft) keptRecords() []byte {
	rest := d.buf
	d.scratch = d.scratch[:0]
	for i := range d.items {
		it := &d.items[i]
		if !it.dropped {
			d.scratch = append(d.scratch, rest[:it.size]...)
		}
		rest = rest[it.size:]
	}
	return d.scratch
}
