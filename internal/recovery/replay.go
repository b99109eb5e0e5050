package recovery

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/site"
	"github.com/millrace/millrace/internal/state"
)

// replayer brings the state up to the log's end.
type replayer struct {
	*Loaded
	now        int64                  // Unix milliseconds
	missing    int64                  // the first log offset whose record may be gone
	hinted     map[*state.Queue]int64 // the next offset, if damaged headers are to be believed
	lastDamage int64
	lastTopic  *state.Topic // saves a map lookup for most records
	snapshot   []byte
	parts      int // of it, so far
	broker     map[*state.Queue]*brokerQueue
	definitions
}

func newReplayer(l *Loaded) *replayer {
	return &replayer{
		Loaded: l, now: time.Now().UnixMilli(), missing: math.MaxInt64,
		hinted: map[*state.Queue]int64{}, broker: map[*state.Queue]*brokerQueue{},
	}
}

func (r *replayer) replay(from, to int64) error {
	r.noteMissingSegments(from)
	for raw, err := range r.site.Log.Scan(from, to) {
		if damage, ok := errors.AsType[*commitlog.CorruptError](err); ok {
			if err := r.damaged(damage); err != nil {
				return err
			}
			continue
		}
		if err != nil {
			return err
		}
		if err := r.record(raw); err != nil {
			return err
		}
		if err := r.site.CheckOpen(); err != nil {
			return err
		}
	}
	for q, next := range r.hinted {
		q.Next = max(q.Next, next)
	}
	r.noteUndefined()
	r.noteRestarts()
	r.Report.Damage = slices.DeleteFunc(r.Report.Damage, func(d *commitlog.CorruptError) bool { return r.State.Excused.Contains(d.LogOffset) })
	return nil
}

func (r *replayer) noteMissingSegments(from int64) {
	next := r.site.SegmentOf(from)
	for _, f := range r.site.Backstage.Files() {
		if f.From > next {
			r.unread.Add(state.Range{From: next, To: f.From})
		}
		if f.From > next || f.Packed && f.To > next {
			r.missing = min(r.missing, next)
		}
		next = max(next, f.To)
	}
}

func (r *replayer) damaged(damage *commitlog.CorruptError) error {
	r.unread.Add(state.Range{From: damage.LogOffset, To: damage.LogOffset + damage.Length})
	if len(r.Report.Damage) < site.MaxListed {
		r.Report.Damage = append(r.Report.Damage, damage)
	}
	r.parts, r.lastDamage = 0, damage.LogOffset
	// If it was its queue's last, nothing else shows that its offset is taken. But
	// the damage may be in the header, so any intact record overrules it.
	raw, err := r.site.Salvage(damage)
	q := r.State.Queue(string(raw.Topic()), raw.QueueID())
	if q != nil && raw.Queued() && raw.QueueOffset() == max(q.Next, r.hinted[q]) {
		r.hinted[q] = raw.QueueOffset() + 1
	}
	if string(raw.Topic()) == state.System && site.SealHolds(raw, damage) {
		r.pending(raw) // a delay with a damaged body is to be stranded, and not forgotten
	}
	r.suspectOp(raw, damage)
	return err
}

func (r *replayer) record(raw codec.Raw) error {
	if !raw.Sealed() {
		// Nothing protects a broker's store time. Damage there could stop the store's
		// clock for ever, so it is ignored.
		return r.brokerRecord(raw)
	}
	r.StoredAt = max(r.StoredAt, raw.StoredAt())
	switch {
	case string(raw.Topic()) != state.System:
		r.message(raw)
	case raw.QueueID() == state.OpQueue:
		return r.op(raw)
	default:
		r.pending(raw)
	}
	r.Ours = true
	return nil
}

func (r *replayer) message(raw codec.Raw) {
	q := r.queueOf(raw)
	if q == nil {
		return
	}
	if raw.QueueOffset() < q.Next && r.lastDamage > q.Born {
		// Its offsets have started over, so the damage was to the op that deleted it.
		r.State.BeginAgain(q.Topic, r.lastDamage)
		q = q.Topic.Queues[q.ID]
	}
	r.count(q, raw, raw.LogOffset())
	r.rememberID(raw, q.Topic, q.ID, raw.QueueOffset())
}

func (r *replayer) pending(raw codec.Raw) {
	to, ok := journal.TargetOf(raw)
	if !ok {
		return
	}
	t := r.State.Grow(to.Topic, 1, raw.LogOffset())
	r.State.Schedule.Add(state.Key{Due: to.N, LogOffset: raw.LogOffset()}, t.Name, state.HashID(raw.Properties().Get(prop.ID)))
	r.rememberID(raw, t, to.Queue, -1)
}

func (r *replayer) queueOf(raw codec.Raw) *state.Queue {
	id, offset := raw.QueueID(), raw.QueueOffset()
	if !raw.Queued() || id < 0 || id >= state.MaxQueues || offset < 0 || offset >= state.MaxOffset {
		return nil
	}
	if t := r.lastTopic; t == nil || t.Name != string(raw.Topic()) {
		r.lastTopic = r.State.Topics[string(raw.Topic())]
	}
	if r.lastTopic == nil || id >= len(r.lastTopic.Queues) {
		r.lastTopic = r.State.Grow(string(raw.Topic()), id+1, raw.LogOffset())
	}
	return r.lastTopic.Queues[id]
}

// count moves a queue's end past a record, if its offset can be believed. Any
// records that are missing before it lay within the last distance bytes.
func (r *replayer) count(q *state.Queue, raw codec.Raw, distance int64) bool {
	offset := raw.QueueOffset()
	switch gap := offset - q.Next; {
	case gap == 0:
	case gap < 0:
		return false
	case q.Next == 0 && (r.missing < raw.LogOffset() || !index.CouldHaveLost(gap, distance)):
		q.First.Store(offset) // the older ones have expired
	case !index.CouldHaveLost(gap, distance):
		return false
	}
	q.Next = offset + 1
	return true
}

func (r *replayer) rememberID(raw codec.Raw, t *state.Topic, queueID int, offset int64) {
	oldest := r.now - r.IDs.Window
	if r.IDs.Window == 0 || raw.StoredAt() < oldest {
		return
	}
	entry, ok := journal.RememberedOf(raw, t, queueID, offset)
	// A clock that was once fast leaves store times ahead, and what is pending may have been rescheduled.
	if raw.StoredAt() <= r.now && offset >= 0 {
		entry.StoredAt = raw.StoredAt()
	}
	if ok && entry.StoredAt >= oldest {
		r.IDs.Add(entry)
	}
}

func (r *replayer) op(raw codec.Raw) error {
	err := r.apply(raw)
	if errors.Is(err, errs.ErrCorrupt) {
		return r.site.Log.DamageAt(raw.LogOffset(), int64(len(raw.Bytes())), "the store's own record: "+errs.Reason(err))
	}
	if err != nil {
		return fmt.Errorf("log offset %d: %w", raw.LogOffset(), err)
	}
	return nil
}

func (r *replayer) apply(raw codec.Raw) error {
	r.lastTopic = nil
	op, err := state.DecodeOp(raw.Fields().Body)
	if err != nil {
		return err
	}
	if part, ok := op.(*state.SnapshotPart); ok {
		return r.snapshotPart(part)
	}
	if define, ok := op.(*state.DefineTopic); ok {
		r.noteDefined(define.Name)
	}
	if _, ok := op.(*state.Upgrade); !ok { // which comes before a takeover's snapshot is whole
		r.Ours = true
	}
	op.Apply(r.State, raw.LogOffset())
	return nil
}

// snapshotPart passes over a snapshot of which any part is missing.
func (r *replayer) snapshotPart(part *state.SnapshotPart) error {
	if part.Index == 0 {
		r.snapshot, r.parts = r.snapshot[:0], 0
	}
	if part.Index != r.parts {
		r.parts = 0
		return nil
	}
	r.snapshot = append(r.snapshot, part.Data...)
	r.parts++
	if !part.Last {
		return nil
	}
	r.Ours, r.parts, r.definitions = true, 0, definitions{}
	return r.State.Restore(r.snapshot)
}
