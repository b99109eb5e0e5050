package reader

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"sync/atomic"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/keyindex"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// The kinds of name that the key index holds.
const (
	byKey      = '#'
	byID       = '@'
	byShardKey = '='
)

// keysOf yields the hashes under which the key index lists a record.
func keysOf(raw codec.Raw, yield func(keyindex.Hash)) {
	topic, properties := raw.Topic(), raw.Properties()
	pending := string(topic) == state.System
	if pending {
		topic, _, _ = bytes.Cut(properties.Get(prop.Target), []byte(" "))
	}
	for name, value := range properties.All() {
		switch {
		case string(name) == prop.ID:
			yield(keyindex.HashOf(topic, byID, value))
		case string(name) == prop.ShardKey && !pending:
			yield(keyindex.HashOf(topic, byShardKey, value))
		case string(name) == prop.Keys && !pending:
			for key := range bytes.SplitSeq(value, []byte(" ")) {
				yield(keyindex.HashOf(topic, byKey, key))
			}
		}
	}
}

// query is one search of the key index.
type query struct {
	topic  string
	hash   keyindex.Hash
	stored state.Range
	// metDelivered says that it has passed over a pending record.
	metDelivered atomic.Bool
}

// FindByKey yields a topic's messages that have a key and were stored within a
// range of Unix milliseconds, oldest first.
func (rs *Records) FindByKey(topic, key string, stored state.Range) iter.Seq2[codec.Record, error] {
	q := query{topic: topic, hash: keyindex.HashOf([]byte(topic), byKey, []byte(key)), stored: stored}
	return rs.find(&q, func(rec *codec.Record) bool {
		return rec.Offset >= 0 && slices.Contains(rec.Keys, key)
	})
}

// FindByID returns the oldest message that has an id, or an offset message id.
func (rs *Records) FindByID(topic, id string) (codec.Record, error) {
	if _, err := rs.j.Queue(topic, 0); err != nil {
		return codec.Record{}, err
	}
	if rec, found, err := rs.findByOffsetID(topic, id); found || err != nil {
		return rec, err
	}
	// A delayed message that has been delivered may have its copy beyond what was searched.
	for range 2 {
		q := query{topic: topic, hash: keyindex.HashOf([]byte(topic), byID, []byte(id)), stored: state.Range{From: math.MinInt64, To: math.MaxInt64}}
		rec, found, err := rs.findFirst(&q, func(rec *codec.Record) bool { return rec.ID == id })
		if found || err != nil {
			return rec, err
		}
		if !q.metDelivered.Load() {
			break
		}
		if err := rs.j.AwaitVisible(); err != nil {
			return codec.Record{}, cmp.Or(rs.j.CheckOpen(), err)
		}
	}
	return codec.Record{}, fmt.Errorf("%w: id %.300q in topic %q", errs.ErrNotFound, id, topic)
}

// findFirst reports damage only if it finds nothing intact.
func (rs *Records) findFirst(q *query, matches func(*codec.Record) bool) (_ codec.Record, found bool, damage error) {
	for rec, err := range rs.find(q, matches) {
		if !errors.Is(err, errs.ErrCorrupt) {
			return rec, err == nil, err
		}
		damage = err
	}
	return codec.Record{}, false, damage
}

// findByOffsetID looks where an offset message id points, which may be anywhere.
func (rs *Records) findByOffsetID(topic, id string) (rec codec.Record, found bool, err error) {
	host, logOffset, notOne := codec.ParseOffsetID(id)
	if notOne != nil {
		return rec, false, nil //nolint:nilerr // it may be an id of the other kind
	}
	raw, err := rs.j.Log.Read(logOffset)
	damage, damaged := errors.AsType[*commitlog.CorruptError](err)
	switch {
	case damaged && damage.Length > 0 && rs.reportsDamageAt(logOffset):
		return rec, false, err
	case damaged, errors.Is(err, errs.ErrOutOfRange):
		return rec, false, nil
	case err != nil:
		return rec, false, err
	}
	if stored := raw.Fields().StoreHost; stored.Port != host.Port || !bytes.Equal(stored.IP, host.IP) {
		return rec, false, nil
	}
	return rs.liveRecord(&query{topic: topic}, raw)
}

// reportsDamageAt is false where retention or Repair explains an unreadable record.
func (rs *Records) reportsDamageAt(logOffset int64) bool {
	exists := rs.j.Covered().Contains(logOffset)
	var excused bool
	rs.j.View(func(s *state.State) { excused = s.Excused.Contains(logOffset) })
	return exists && !excused
}

func (rs *Records) find(q *query, matches func(*codec.Record) bool) iter.Seq2[codec.Record, error] {
	return func(yield func(codec.Record, error) bool) {
		if _, err := rs.j.Queue(q.topic, 0); err != nil {
			yield(codec.Record{}, err)
			return
		}
		for logOffset, err := range rs.keys.Find(q.hash, rs.j.VisibleEnd(), q.stored.From, q.stored.To) {
			if err != nil {
				yield(codec.Record{}, err)
				return
			}
			rec, live, err := rs.candidate(q, logOffset)
			if err == nil && (!live || !matches(&rec)) {
				continue
			}
			if !yield(rec, err) || err != nil && !errors.Is(err, errs.ErrCorrupt) {
				return
			}
		}
	}
}

// candidate reads a record that the key index has listed.
func (rs *Records) candidate(q *query, logOffset int64) (rec codec.Record, live bool, err error) {
	raw, err := rs.j.Log.Read(logOffset)
	if err == nil && q.stored.From <= raw.StoredAt() && raw.StoredAt() < q.stored.To {
		rec, live, err = rs.liveRecord(q, raw)
	}
	if errors.Is(err, backstage.ErrPackedAway) || errors.Is(err, errs.ErrCorrupt) && !rs.reportsDamageAt(logOffset) {
		return codec.Record{}, false, nil
	}
	return rec, live, err
}

// liveRecord decodes a record, if it is a message that the topic still has or a
// delayed one that it is yet to get.
func (rs *Records) liveRecord(q *query, raw codec.Raw) (rec codec.Record, live bool, err error) {
	topic := q.topic
	to, hasTarget := journal.TargetOf(raw)
	pending := hasTarget && string(raw.Topic()) == state.System && to.Topic == topic && raw.Stamp().Origin == rs.j.Origin
	if pending {
		live = rs.isPending(topic, state.Key{Due: to.N, LogOffset: raw.LogOffset()})
		if !live {
			q.metDelivered.Store(true)
		}
	} else {
		live, err = rs.isQueued(topic, raw)
	}
	if !live {
		return rec, false, err
	}
	if err := new(codec.Decoder).DecodeInPlace(raw, &rec); err != nil {
		return rec, false, rs.j.Log.DamageAt(raw.LogOffset(), int64(len(raw.Bytes())), errs.Reason(err))
	}
	if pending {
		rec.Topic, rec.QueueID, rec.Offset = topic, to.Queue, -1
	}
	return rec, true, nil
}

func (rs *Records) isPending(topic string, k state.Key) (is bool) {
	rs.j.View(func(s *state.State) { is = s.Schedule.Has(state.Pending{Key: k, Topic: topic}) })
	return is
}

// isQueued asks the index, since only that can tell a record from its likeness in a body.
func (rs *Records) isQueued(topic string, raw codec.Raw) (bool, error) {
	var q *state.Queue
	rs.j.View(func(s *state.State) { q = s.Queue(topic, raw.QueueID()) })
	offset := raw.QueueOffset()
	if q == nil || offset < q.First.Load() || offset >= q.Visible.Load() || q.Gaps().Contains(offset) {
		return false, nil
	}
	is, err := rs.IsAt(q, offset, raw.LogOffset())
	if offset < q.First.Load() || q.Topic.Deleted.Load() {
		return false, nil
	}
	return is, err
}
