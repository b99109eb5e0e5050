package engine

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/dedup"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/rocketmq"
	"github.com/millrace/millrace/internal/state"
)

// replayer brings the state up to the log's end.
type replayer struct {
	e    *Engine
	ours bool // the store is known not to be a broker's that is yet to be adopted

	unread     state.Ranges           // log offsets that are damaged or in no segment
	missing    int64                  // the first log offset that is in no segment
	now        int64                  // Unix milliseconds
	hinted     map[*state.Queue]int64 // the next offset, if damaged headers are to be believed
	lastDamage int64
	snapshot   []byte
	parts      int
	broker     map[*state.Queue]*brokerQueue
}

func (r *replayer) replay(from, to int64) error {
	e := r.e
	r.missing, r.now = math.MaxInt64, time.Now().UnixMilli()
	r.hinted = map[*state.Queue]int64{}
	next := from - from%e.segmentSize
	for _, start := range e.log.Segments() {
		if start > next {
			r.unread.Add(state.Range{From: next, To: start})
			r.missing = min(r.missing, next)
		}
		next = max(next, start+e.segmentSize)
	}

	for raw, err := range e.log.Scan(from, to) {
		if damage, ok := errors.AsType[*commitlog.CorruptError](err); ok {
			r.damaged(damage)
			continue
		}
		if err == nil {
			e.storedAt = max(e.storedAt, storedAtIfSealed(raw))
			err = cmp.Or(r.record(raw), e.checkOpen())
		}
		if err != nil {
			return err
		}
	}
	for q, next := range r.hinted {
		q.Next = max(q.Next, next)
	}
	e.lastTopic = nil
	listed := e.recovery.Damage[:0]
	for _, damage := range e.recovery.Damage {
		if !e.state.Excused.Contains(damage.LogOffset) {
			listed = append(listed, damage)
		}
	}
	e.recovery.Damage = listed
	return nil
}

// storedAtIfSealed ignores a broker's store time, which nothing protects: damage
// there could stop the store's clock for ever.
func storedAtIfSealed(raw codec.Raw) int64 {
	if !raw.Sealed() {
		return 0
	}
	return raw.StoredAt()
}

func (r *replayer) damaged(damage *commitlog.CorruptError) {
	r.unread.Add(state.Range{From: damage.LogOffset, To: damage.LogOffset + damage.Length})
	if len(r.e.recovery.Damage) < maxListed {
		r.e.recovery.Damage = append(r.e.recovery.Damage, damage)
	}
	r.parts, r.lastDamage = 0, damage.LogOffset
	// If it was its queue's last, nothing else shows that its offset is taken. But
	// the damage may be in the header, so any intact record overrules it.
	raw := r.e.salvage(damage)
	if q := r.e.state.Queue(string(raw.Topic()), raw.QueueID()); q != nil && raw.Queued() && raw.QueueOffset() == max(q.Next, r.hinted[q]) {
		r.hinted[q] = raw.QueueOffset() + 1
	}
}

func (r *replayer) record(raw codec.Raw) error {
	topic, id := raw.Topic(), raw.QueueID()
	switch sealed := raw.Sealed(); {
	case !sealed:
		return r.brokerRecord(raw)
	case string(topic) == state.System && id == state.OpQueue:
		return r.op(raw)
	case string(topic) == state.System:
		if to, ok := prop.ParsePlace(string(raw.Properties().Get(prop.Target))); ok {
			t := r.e.state.Grow(to.Topic, 1, raw.LogOffset())
			r.e.state.Schedule.Add(state.Key{Due: to.N, LogOffset: raw.LogOffset()}, t.Name)
			r.rememberID(raw, t, to.Queue, -1)
		}
	default:
		if q := r.queueOf(raw); q != nil {
			if raw.QueueOffset() < q.Next && r.lastDamage > q.Born {
				r.beginAgain(q.Topic)
				q = q.Topic.Queues[id]
			}
			r.count(q, raw, raw.LogOffset())
			r.rememberID(raw, q.Topic, id, raw.QueueOffset())
		}
	}
	r.ours = true
	return nil
}

// beginAgain follows a topic whose offsets have started over, because the damage was
// to the op that deleted it. Its pending messages stay, since some may be new.
func (r *replayer) beginAgain(t *state.Topic) {
	t.Born = r.lastDamage
	for i := range t.Queues {
		t.Queues[i] = &state.Queue{Topic: t, ID: i, Born: t.Born}
	}
	for _, sub := range r.e.state.Subscriptions[t.Name] {
		clear(sub)
	}
}

func (r *replayer) queueOf(raw codec.Raw) *state.Queue {
	id, offset := raw.QueueID(), raw.QueueOffset()
	if !raw.Queued() || id < 0 || id >= state.MaxQueues || offset < 0 || offset >= state.MaxOffset {
		return nil
	}
	t := r.e.topic(string(raw.Topic()))
	if t == nil || id >= len(t.Queues) {
		t = r.e.state.Grow(string(raw.Topic()), id+1, raw.LogOffset())
	}
	return t.Queues[id]
}

// count moves a queue's end past a record, if its offset can be believed. Any
// records that are missing before it lay within the last distance bytes.
func (r *replayer) count(q *state.Queue, raw codec.Raw, distance int64) bool {
	offset := raw.QueueOffset()
	switch gap := offset - q.Next; {
	case gap == 0:
	case gap < 0:
		return false
	case q.Next == 0 && (r.missing < raw.LogOffset() || !couldHaveLost(gap, distance)):
		q.First.Store(offset) // the older ones have expired
	case !couldHaveLost(gap, distance):
		return false
	}
	q.Next = offset + 1
	return true
}

// brokerQueue is what it takes to follow a queue through unsealed records.
type brokerQueue struct {
	lastEnd int64
	// A record that was out of sequence. If the next one follows on from it, the
	// queue began again there, as it does when a broker's topic is made anew.
	strayAt, strayOffset int64
}

func (r *replayer) brokerRecord(raw codec.Raw) error {
	if err := rocketmq.CheckRecord(raw); err != nil {
		return err
	}
	q := r.queueOf(raw)
	if q == nil {
		return nil
	}
	b := r.broker[q]
	if b == nil {
		if b = (&brokerQueue{strayOffset: -2}); r.broker == nil {
			r.broker = map[*state.Queue]*brokerQueue{}
		}
		r.broker[q] = b
	}
	at, offset := raw.LogOffset(), raw.QueueOffset()
	if offset != q.Next && offset == b.strayOffset+1 && (b.strayOffset == 0 || q.Next-q.First.Load() == 1) {
		q.First.Store(b.strayOffset)
		q.Born, q.Next = b.strayAt, offset
	}
	if r.count(q, raw, at-b.lastEnd) {
		b.lastEnd, b.strayOffset = at+int64(len(raw.Bytes())), -2
	} else {
		b.strayAt, b.strayOffset = at, offset
	}
	return nil
}

func (r *replayer) rememberID(raw codec.Raw, t *state.Topic, queueID int, offset int64) {
	if r.e.dedup.Window == 0 || raw.StoredAt() < r.now-r.e.dedup.Window || raw.Properties().Get(prop.Dedup) == nil {
		return
	}
	at := raw.StoredAt()
	if at > r.now { // a clock that was once fast has left store times ahead
		at = raw.Fields().BornAt
	}
	key := dedup.Key{Topic: t.Name, ID: string(raw.Properties().Get(prop.ID))}
	r.e.dedup.Add(dedup.Entry{Key: key, QueueID: queueID, Offset: offset, LogOffset: raw.LogOffset(), StoredAt: at})
}

func (r *replayer) op(raw codec.Raw) error {
	op, err := state.DecodeOp(raw.Fields().Body)
	part, isPart := op.(*state.SnapshotPart)
	switch r.e.lastTopic = nil; {
	case err != nil:
	case !isPart:
		r.ours = true
		op.Apply(r.e.state, raw.LogOffset())
	case part.Index == 0:
		r.snapshot, r.parts = append(r.snapshot[:0], part.Data...), 1
	case part.Index == r.parts:
		r.snapshot, r.parts = append(r.snapshot, part.Data...), r.parts+1
	default:
		r.parts = 0
	}
	if err == nil && isPart && part.Last && r.parts > 0 {
		r.ours, r.parts, err = true, 0, r.e.state.Restore(r.snapshot)
	}
	if errors.Is(err, errs.ErrCorrupt) {
		return r.e.log.DamageAt(raw.LogOffset(), int64(len(raw.Bytes())), "the store's own record: "+errs.Reason(err))
	} else if err != nil {
		return fmt.Errorf("log offset %d: %w", raw.LogOffset(), err)
	}
	return nil
}
