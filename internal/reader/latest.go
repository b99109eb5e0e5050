package reader

import (
	"fmt"
	"math"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/keyindex"
	"github.com/millrace/millrace/internal/state"
)

// Latest returns a topic's newest message with a shard key. It stops at damage, behind which any is older.
func (rs *Records) Latest(topic, shardKey string) (codec.Record, error) {
	first, err := rs.j.Queue(topic, 0)
	if err != nil {
		return codec.Record{}, err
	}
	q := query{topic: topic, hash: keyindex.HashOf([]byte(topic), byShardKey, []byte(shardKey)), stored: state.Range{From: math.MinInt64, To: math.MaxInt64}}
	end := rs.j.VisibleEnd()
	rec, found, err := rs.newestBetween(&q, shardKey, 0, end)
	// Compaction may have dropped it for one that has come since. Each try is shorter than the last.
	for tries := 0; !found && err == nil && tries < 8 && rs.mayHaveCompacted(first.Topic, end); tries++ {
		start := end
		end = rs.j.VisibleEnd()
		rec, found, err = rs.newestBetween(&q, shardKey, start, end)
	}
	if found || err != nil {
		return rec, err
	}
	return codec.Record{}, fmt.Errorf("%w: shard key %.300q in topic %q", errs.ErrNotFound, shardKey, topic)
}

func (rs *Records) mayHaveCompacted(t *state.Topic, since int64) (may bool) {
	rs.j.View(func(*state.State) { may = t.Limits.Compact && rs.j.Log.End() > since })
	return may
}

func (rs *Records) newestBetween(q *query, shardKey string, start, end int64) (_ codec.Record, found bool, _ error) {
	const manyMisses = 32
	misses := 0
	for logOffset, err := range rs.keys.FindBackward(q.hash, start, end) {
		if err != nil || logOffset < start {
			return codec.Record{}, false, err
		}
		rec, live, err := rs.candidate(q, logOffset)
		if err != nil || live && rec.Offset >= 0 && rec.ShardKey == shardKey {
			return rec, err == nil, err
		}
		misses++
		if misses == manyMisses { // the rest may all have been trimmed
			start = max(start, rs.oldestOf(q.topic))
		}
	}
	return codec.Record{}, false, nil
}

// oldestOf returns a log offset below which a topic has no message.
func (rs *Records) oldestOf(topic string) int64 {
	var queues []*state.Queue
	rs.j.View(func(s *state.State) {
		if t := s.Topics[topic]; t != nil {
			queues = t.Queues
		}
	})
	oldest := int64(math.MaxInt64)
	for _, q := range queues {
		offset := q.Oldest()
		if offset >= q.Visible.Load() {
			continue
		}
		entry, err := rs.indexes.EntryAt(q, offset)
		if err != nil || entry.Size == 0 {
			return 0
		}
		oldest = min(oldest, entry.LogOffset)
	}
	return oldest
}
