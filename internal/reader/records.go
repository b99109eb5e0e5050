// Package reader owns the ways out of the log: through a queue in order (reader.go, chunk.go and
// ahead.go), backward or across a topic (picker.go, backward.go and merge.go), by offset or time
// (records.go), by key or id (find.go and latest.go), and among what is pending (pending.go). Every
// record is checked as it is read.
package reader

import (
	"errors"
	"fmt"
	"sync"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/keyindex"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/state"
)

// Records is a store's messages, to be read. It is safe for concurrent use.
type Records struct {
	j       *journal.Journal
	indexes *index.Indexes
	keys    *keyindex.Index
	seats   seats
	helping sync.RWMutex // shared by the stretches that are being read
}

// New returns the Records of a store.
func New(j *journal.Journal, indexes *index.Indexes) *Records {
	store := keyindex.Store{Log: j.Log, FS: j.FS, Charge: j.TryCharge, KeysOf: keysOf, Salvage: j.Salvage}
	return &Records{j: j, indexes: indexes, keys: keyindex.New(store, j.StatePath(layout.Keys)), seats: newSeats()}
}

// Forget deletes what is known of segments that have been removed.
func (rs *Records) Forget(segments []int64) (err error) {
	for _, start := range segments {
		err = errors.Join(err, rs.keys.Remove(start))
	}
	return err
}

// Close waits for what is being read ahead, ends lookups, and lets go of their files.
func (rs *Records) Close() error {
	rs.helping.Lock()
	defer rs.helping.Unlock()
	return rs.keys.Close()
}

// RawAt returns the checked record at one of a queue's offsets.
func (rs *Records) RawAt(q *state.Queue, offset int64) (codec.Raw, error) {
	entry, err := rs.indexes.EntryAt(q, offset)
	if err != nil {
		return codec.Raw{}, err
	}
	if entry.Size == 0 {
		return codec.Raw{}, rs.lostRecord(entry)
	}
	b := make([]byte, entry.Size)
	if _, err := rs.j.Log.ReadAt(b, entry.LogOffset); err != nil {
		return codec.Raw{}, err
	}
	return rs.check(b, q, offset, &entry)
}

// lostRecord returns the error for an entry that stands in for a damaged record.
func (rs *Records) lostRecord(entry consumequeue.Entry) error {
	log := rs.j.Log
	if rs.j.Backstage.ChangedBelow() > entry.LogOffset { // the index has been rebuilt from files that are newer than the state
		return fmt.Errorf("%w: %w", errs.ErrOutOfRange, backstage.ErrPackedAway)
	}
	if _, err := log.ReadAt(make([]byte, 1), entry.LogOffset); err != nil && entry.LogOffset < log.End() {
		return err
	}
	return log.DamageAt(entry.LogOffset, 0, "the record was lost to damage here")
}

// check sees that b is intact, and is the record that the index meant.
func (rs *Records) check(b []byte, q *state.Queue, offset int64, entry *consumequeue.Entry) (codec.Raw, error) {
	raw, err := codec.Parse(b)
	if err == nil {
		err = raw.Check()
	}
	if err != nil {
		return raw, rs.damage(entry, errs.Reason(err))
	}
	inPlace := len(raw.Bytes()) == len(b) && raw.LogOffset() == entry.LogOffset
	inQueue := raw.QueueOffset() == offset && raw.QueueID() == q.ID && string(raw.Topic()) == q.Topic.Name
	if !inPlace || !inQueue {
		return raw, rs.damage(entry, "the record is another message's")
	}
	return raw, nil
}

func (rs *Records) damage(entry *consumequeue.Entry, reason string) error {
	return rs.j.Log.DamageAt(entry.LogOffset, int64(entry.Size), reason)
}

// OffsetAt returns a queue's first offset that was stored at or after a time, in
// Unix milliseconds.
func (rs *Records) OffsetAt(q *state.Queue, millis int64) (int64, error) {
	for {
		first := q.First.Load()
		offset, err := rs.SearchTime(q, first, q.Visible.Load(), millis)
		if err == nil {
			return min(q.Gaps().Skip(offset), q.Visible.Load()), nil
		}
		if q.First.Load() > first {
			continue // retention took a message from under the search
		}
		if gone := rs.Reader(q, first, nil).Check(); gone != nil {
			return 0, gone
		}
		return 0, err
	}
}

// SearchTime is OffsetAt between two offsets.
func (rs *Records) SearchTime(q *state.Queue, lo, hi, millis int64) (int64, error) {
	return index.Search(lo, hi, func(offset int64) (bool, error) {
		storedAt, err := rs.StoredAt(q, offset, hi)
		return storedAt >= millis, err
	})
}

// StoredAt returns a message's store time. A dropped or damaged one counts as stored with the
// next intact one below end, or failing that with the store's newest.
func (rs *Records) StoredAt(q *state.Queue, offset, end int64) (int64, error) {
	raw, found, err := rs.FirstIntact(q, offset, end)
	if !found {
		return rs.j.NewestStoreTime(), err
	}
	return raw.StoredAt(), nil
}

// FirstIntact returns the first record of a queue between two offsets that can be read.
func (rs *Records) FirstIntact(q *state.Queue, offset, end int64) (_ codec.Raw, found bool, _ error) {
	for offset = q.Gaps().Skip(offset); offset < end; offset = q.Gaps().Skip(offset + 1) {
		raw, err := rs.RawAt(q, offset)
		if !errors.Is(err, errs.ErrCorrupt) && !rs.isOutdated(q, err) {
			return raw, err == nil, err
		}
	}
	return codec.Raw{}, false, nil
}

// isOutdated reports whether an error says that the writer has dropped a message from the middle of
// a queue, since a read-only store was opened.
func (rs *Records) isOutdated(q *state.Queue, err error) bool {
	if !rs.j.ReadOnly || !errors.Is(err, errs.ErrOutOfRange) {
		return false
	}
	if errors.Is(err, backstage.ErrPackedAway) {
		return true
	}
	_, err = rs.RawAt(q, q.Oldest())
	return err == nil || errors.Is(err, backstage.ErrPackedAway)
}

// IsAt reports whether a queue's message is the record at a log offset.
func (rs *Records) IsAt(q *state.Queue, offset, logOffset int64) (bool, error) {
	entry, err := rs.indexes.EntryAt(q, offset)
	return err == nil && entry.Size > 0 && entry.LogOffset == logOffset, err
}
