package millrace

import (
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/state"
)

// OffsetAt returns the offset of the first message that was stored at or after t,
// or the queue's next offset if there is none. Store times are whole milliseconds
// and never go back, even if the clock does; t is rounded down to match.
func (s *Store) OffsetAt(q Queue, t time.Time) (int64, error) {
	queue, err := s.queue(q)
	if err != nil {
		return 0, err
	}
	return s.engine.Records.OffsetAt(queue, record.Millis(t))
}

// FindByKey yields a topic's messages that have exactly this key, oldest first. It
// treats errors as [Store.Read] does.
//
// Lookups build the index that they use, so that puts do not have to. The first
// reads the whole log, and later ones only what is new.
func (s *Store) FindByKey(topic, key string) iter.Seq2[Record, error] {
	return s.FindByKeyBetween(topic, key, time.Time{}, time.Time{})
}

// FindByKeyBetween is [Store.FindByKey] for the messages stored at or after from,
// and before to. The zero time leaves that side open.
func (s *Store) FindByKeyBetween(topic, key string, from, to time.Time) iter.Seq2[Record, error] {
	if err := s.check(); err != nil {
		return func(yield func(Record, error) bool) { yield(Record{}, err) }
	}
	stored := state.Range{From: record.Millis(from), To: math.MaxInt64}
	if !to.IsZero() {
		stored.To = record.Millis(to.Add(time.Millisecond - 1))
	}
	return s.engine.Records.FindByKey(topic, key, stored)
}

// FindByID returns the oldest message of a topic that has this id, or the one with
// this offset message id. A delayed message that is not yet due is found too, with
// Offset -1; when it is delivered it gets another offset message id.
func (s *Store) FindByID(topic, id string) (Record, error) {
	if err := s.check(); err != nil {
		return Record{}, err
	}
	return s.engine.Records.FindByID(topic, id)
}

// Latest returns the newest of a topic's messages that have this ShardKey, or ErrNotFound. It shares
// the index of [Store.FindByKey], and builds that only as far back as it has to look.
func (s *Store) Latest(topic, shardKey string) (Record, error) {
	if err := s.check(); err != nil {
		return Record{}, err
	}
	if shardKey == "" {
		return Record{}, fmt.Errorf("%w: the shard key is empty", ErrInvalid)
	}
	return s.engine.Records.Latest(topic, shardKey)
}
