package engine

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/keyindex"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// OffsetAt returns a queue's first offset that was stored at or after a time, in
// Unix milliseconds.
func (e *Engine) OffsetAt(q *state.Queue, millis int64) (int64, error) {
	for {
		first := q.First.Load()
		offset, err := e.searchTime(q, first, q.Visible.Load(), millis)
		if err != nil && q.First.Load() > first {
			continue // retention took a message from under the search
		} else if err != nil {
			if gone := e.Reader(q, q.First.Load(), nil).Check(); gone != nil {
				return 0, gone
			}
		}
		return offset, err
	}
}

func (e *Engine) searchTime(q *state.Queue, lo, hi, millis int64) (int64, error) {
	return search(lo, hi, func(offset int64) (bool, error) {
		storedAt, err := e.storedAtOf(q, offset, hi)
		return storedAt >= millis, err
	})
}

// storedAtOf returns a message's store time. A damaged message counts as stored
// with the next intact one below end, or failing that with the store's newest.
func (e *Engine) storedAtOf(q *state.Queue, offset, end int64) (int64, error) {
	for ; offset < end; offset++ {
		if raw, err := e.rawAt(q, offset); !errors.Is(err, errs.ErrCorrupt) {
			return raw.StoredAt(), err
		}
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.storedAt, nil
}

// The kinds of name that the key index holds.
const (
	byKey = '#'
	byID  = '@'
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
		case string(name) == prop.Keys && !pending:
			for key := range bytes.SplitSeq(value, []byte(" ")) {
				yield(keyindex.HashOf(topic, byKey, key))
			}
		}
	}
}

// FindByKey yields a topic's messages that have a key and were stored within a
// range of Unix milliseconds, oldest first.
func (e *Engine) FindByKey(topic, key string, stored state.Range) iter.Seq2[codec.Record, error] {
	return e.find(topic, keyindex.HashOf([]byte(topic), byKey, []byte(key)), stored, func(rec *codec.Record) bool {
		return rec.Offset >= 0 && slices.Contains(rec.Keys, key)
	})
}

// FindByID returns the oldest message that has an id, or an offset message id.
func (e *Engine) FindByID(topic, id string) (codec.Record, error) {
	if _, err := e.Queue(topic, 0); err != nil {
		return codec.Record{}, err
	}
	if host, logOffset, err := codec.ParseOffsetID(id); err == nil {
		if rec, ok, err := e.findAt(topic, host, logOffset); ok || err != nil {
			return rec, err
		}
	}
	always := state.Range{From: math.MinInt64, To: math.MaxInt64}
	var damage error
	for rec, err := range e.find(topic, keyindex.HashOf([]byte(topic), byID, []byte(id)), always, func(rec *codec.Record) bool { return rec.ID == id }) {
		if !errors.Is(err, errs.ErrCorrupt) {
			return rec, err
		}
		damage = err
	}
	if damage != nil {
		return codec.Record{}, damage
	}
	return codec.Record{}, fmt.Errorf("%w: id %.300q in topic %q", errs.ErrNotFound, id, topic)
}

// findAt looks where an offset message id points, which may be anywhere.
func (e *Engine) findAt(topic string, host codec.Host, logOffset int64) (rec codec.Record, ok bool, err error) {
	raw, err := e.log.Read(logOffset)
	if damage, bad := errors.AsType[*commitlog.CorruptError](err); bad && damage.Length > 0 && e.reportsDamageAt(logOffset) {
		return rec, false, err
	} else if bad || errors.Is(err, errs.ErrOutOfRange) {
		return rec, false, nil
	} else if err != nil {
		return rec, false, err
	}
	if stored := raw.Fields().StoreHost; stored.Port != host.Port || !bytes.Equal(stored.IP, host.IP) {
		return rec, false, nil
	}
	return e.liveRecord(topic, raw)
}

// reportsDamageAt is false where retention or Repair explains an unreadable record.
func (e *Engine) reportsDamageAt(logOffset int64) bool {
	_, exists := slices.BinarySearch(e.log.Segments(), logOffset-logOffset%e.segmentSize)
	e.mu.Lock()
	defer e.mu.Unlock()
	return exists && !e.state.Excused.Contains(logOffset)
}

func (e *Engine) find(topic string, hash keyindex.Hash, stored state.Range, matches func(*codec.Record) bool) iter.Seq2[codec.Record, error] {
	return func(yield func(codec.Record, error) bool) {
		if _, err := e.Queue(topic, 0); err != nil {
			yield(codec.Record{}, err)
			return
		}
		for logOffset, err := range e.keys.Find(hash, e.visibleEnd(), stored.From, stored.To) {
			var raw codec.Raw
			var rec codec.Record
			live := false
			if err == nil {
				raw, err = e.log.Read(logOffset)
			}
			if err == nil && stored.From <= raw.StoredAt() && raw.StoredAt() < stored.To {
				rec, live, err = e.liveRecord(topic, raw)
			}
			switch damaged := errors.Is(err, errs.ErrCorrupt); {
			case damaged && !e.reportsDamageAt(logOffset):
			case err != nil:
				if !yield(codec.Record{}, err) || !damaged {
					return
				}
			case live && matches(&rec) && !yield(rec, nil):
				return
			}
		}
	}
}

// visibleEnd returns the log offset below which readers may see records.
func (e *Engine) visibleEnd() int64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.cfg.Log.Async {
		return e.log.End()
	}
	return max(e.publishedEnd, e.log.Status().Durable)
}

// liveRecord decodes a record, if it is a message that the topic still has or a
// delayed one that it is yet to get.
func (e *Engine) liveRecord(topic string, raw codec.Raw) (rec codec.Record, live bool, err error) {
	to, pending := prop.ParsePlace(string(raw.Properties().Get(prop.Target)))
	pending = pending && string(raw.Topic()) == state.System && to.Topic == topic && raw.Stamp().Origin == e.origin
	e.mu.Lock()
	t, q := e.state.Topics[topic], e.state.Queue(topic, raw.QueueID())
	live = pending && t != nil && raw.LogOffset() >= t.Born && !e.state.Schedule.Delivered(state.Key{Due: to.N, LogOffset: raw.LogOffset()})
	e.mu.Unlock()

	if offset := raw.QueueOffset(); !pending && q != nil && q.First.Load() <= offset && offset < q.Visible.Load() {
		// Only the index can tell a record from its likeness in a body.
		entry, err := e.entryAt(q, offset)
		if err != nil && offset >= q.First.Load() && !q.Topic.Deleted.Load() {
			return rec, false, err
		}
		live = err == nil && entry.Size > 0 && entry.LogOffset == raw.LogOffset()
	}
	if !live {
		return rec, false, nil
	}
	if err := new(codec.Decoder).DecodeInPlace(raw, &rec); err != nil {
		return rec, false, e.log.DamageAt(raw.LogOffset(), int64(len(raw.Bytes())), errs.Reason(err))
	}
	if pending {
		rec.Topic, rec.QueueID, rec.Offset = topic, to.Queue, -1
	}
	return rec, true, nil
}
