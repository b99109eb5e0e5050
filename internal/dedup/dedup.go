// Package dedup remembers, for a while, the ids that callers gave their messages.
package dedup

import (
	"maps"
	"slices"

	"github.com/millrace/millrace/internal/wire"
)

// Key is an id in a topic. It is kept whole, since equal hashes would confuse
// two messages.
type Key struct{ Topic, ID string }

// Entry is where and when a message was stored.
type Entry struct {
	Key
	QueueID           int
	Offset, LogOffset int64
	StoredAt          int64 // Unix milliseconds
}

// Table holds the entries of a window of time. It is not safe for concurrent use.
type Table struct {
	Window int64 // milliseconds; 0 remembers nothing

	entries []Entry // oldest first; never changed in place
	expired int64   // how many have left the front
	numbers map[Key]int64
	garbage int // expired entries that the slice and the map still pay for
}

// Find returns the entry for a key, if it is within the window.
func (t *Table) Find(k Key, now int64) (Entry, bool) {
	n, ok := t.numbers[k]
	if !ok {
		return Entry{}, false
	}
	e := t.entries[n-t.expired]
	return e, now-e.StoredAt < t.Window
}

// Add remembers an entry as the newest.
func (t *Table) Add(e Entry) {
	if t.numbers == nil {
		t.numbers = map[Key]int64{}
	}
	t.numbers[e.Key] = t.expired + int64(len(t.entries))
	t.entries = append(t.entries, e)
	t.Expire(e.StoredAt)
}

// Expire forgets what has left the window.
func (t *Table) Expire(now int64) {
	// If the clock has stepped back, the window starts again, and so stays bounded.
	if len(t.entries) > 0 && t.entries[0].StoredAt-now > t.Window {
		t.entries = slices.Clone(t.entries)
		for i := range t.entries {
			t.entries[i].StoredAt = min(t.entries[i].StoredAt, now)
		}
	}
	for len(t.entries) > 0 && now-t.entries[0].StoredAt >= t.Window {
		if k := t.entries[0].Key; t.numbers[k] == t.expired {
			delete(t.numbers, k)
		}
		t.entries, t.expired, t.garbage = t.entries[1:], t.expired+1, t.garbage+1
	}
	// Neither a map nor a slice gives memory back by itself.
	if t.garbage > 2*len(t.entries)+64 {
		t.entries, t.numbers, t.garbage = slices.Clone(t.entries), maps.Collect(maps.All(t.numbers)), 0
	}
}

// Entries returns the entries, oldest first. They may be read while the table
// changes.
func (t *Table) Entries() []Entry { return slices.Clip(t.entries) }

// Code encodes or decodes a list of entries.
func Code(c *wire.Coder, entries *[]Entry) {
	wire.Slice(c, entries, func(c *wire.Coder, e *Entry) {
		c.Text(&e.Topic)
		c.Text(&e.ID)
		wire.Int(c, &e.QueueID)
		wire.Int(c, &e.Offset)
		wire.Int(c, &e.LogOffset)
		wire.Int(c, &e.StoredAt)
	})
}
