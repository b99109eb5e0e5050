package journal

import (
	"cmp"
	"errors"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/dedup"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// Follower has the journal of a read-only store take in its writer's appends. One goroutine follows at a time.
type Follower struct{ j *Journal }

// ErrOutOfStep says that the log cannot be followed record by record.
var ErrOutOfStep = errors.New("the state no longer follows from the records alone")

// CatchUp applies the whole appends that follow the log's end. After ErrOutOfStep, only Become puts the
// state right.
func (f *Follower) CatchUp() error {
	j := f.j
	const atOnce = 256 << 10
	var records []byte
	var whole int // of their bytes
	var failure error
	err := j.Backstage.ScanOn(func(raw codec.Raw) bool {
		stamp := raw.Stamp()
		if !raw.Sealed() || stamp.Origin != j.Origin {
			failure = ErrOutOfStep
			return false
		}
		records = append(records, raw.Bytes()...)
		if !stamp.More {
			whole = len(records)
		}
		if whole >= atOnce {
			failure = cmp.Or(j.CheckOpen(), f.follow(records))
			records, whole = records[:0], 0
		}
		return failure == nil
	})
	if failure != nil {
		return failure
	}
	if errors.Is(err, errs.ErrCorrupt) {
		return ErrOutOfStep
	}
	return cmp.Or(f.follow(records[:whole]), err)
}

// follow applies some appends, and then shows them.
func (f *Follower) follow(records []byte) error {
	j := f.j
	j.mu.Lock()
	defer j.mu.Unlock()
	var grown []*state.Queue
	for len(records) > 0 {
		raw, err := codec.Parse(records)
		if err != nil {
			return err
		}
		records = records[len(raw.Bytes()):]
		q, err := j.followRecord(raw)
		if err != nil {
			return err
		}
		if q != nil && q.Next == q.Visible.Load()+1 {
			grown = append(grown, q)
		}
		if len(records) == 0 {
			j.Backstage.Extend(raw)
		}
		j.storedAt = max(j.storedAt, raw.StoredAt())
	}
	for _, q := range grown {
		j.state.Touch(q.Topic)
		show(q, q.Next)
	}
	j.helpers.Dater.AskSoon()
	return nil
}

// followRecord returns the queue that it adds to, if any.
func (b *books) followRecord(raw codec.Raw) (*state.Queue, error) {
	switch {
	case string(raw.Topic()) != state.System:
		return b.followMessage(raw)
	case raw.QueueID() == state.OpQueue:
		return nil, b.followOp(raw)
	}
	to, _ := TargetOf(raw)
	t := b.followedTopic(to.Topic, raw)
	b.state.Schedule.Add(state.Key{Due: to.N, LogOffset: raw.LogOffset()}, t.Name, state.HashID(raw.Properties().Get(prop.ID)))
	b.followID(raw, t, to.Queue, -1)
	return nil, nil
}

func (b *books) followMessage(raw codec.Raw) (*state.Queue, error) {
	t, id := b.followedTopic(string(raw.Topic()), raw), raw.QueueID()
	if id < 0 || id >= len(t.Queues) || t.Queues[id].Next != raw.QueueOffset() {
		return nil, ErrOutOfStep
	}
	q := t.Queues[id]
	b.followID(raw, t, id, q.Next)
	b.backlog.add(q, consumequeue.EntryFor(raw))
	q.Next++
	return q, nil
}

func (b *books) followedTopic(name string, raw codec.Raw) *state.Topic {
	if t := b.topic(name); t != nil {
		return t
	}
	return b.createTopic(name, raw.LogOffset())
}

// followID remembers an id, for a backup.
func (b *books) followID(raw codec.Raw, t *state.Topic, queueID int, offset int64) {
	if b.ids.Window == 0 {
		return
	}
	if entry, ok := RememberedOf(raw, t, queueID, offset); ok && raw.StoredAt()-entry.StoredAt < b.ids.Window {
		b.ids.Add(entry)
	}
}

// RememberedOf returns the id that a record's put had remembered, if any, as of the message's birth.
func RememberedOf(raw codec.Raw, t *state.Topic, queueID int, offset int64) (_ dedup.Entry, ok bool) {
	properties := raw.Properties()
	if properties.Get(prop.Dedup) == nil {
		return dedup.Entry{}, false
	}
	key := dedup.Key{Topic: t.Name, ID: string(properties.Get(prop.ID))}
	return dedup.Entry{Key: key, QueueID: queueID, Offset: offset, LogOffset: raw.LogOffset(), StoredAt: raw.Fields().BornAt}, true
}

func (b *books) followOp(raw codec.Raw) error {
	op, err := state.DecodeOp(raw.Fields().Body)
	if err != nil {
		return ErrOutOfStep // and opening the store again will say why
	}
	switch op := op.(type) {
	case *state.Lose, *state.Excuse: // which rebuild indexes
		return ErrOutOfStep
	case *state.Trim:
		if q := b.state.Queue(op.Queue.Topic, op.Queue.ID); q != nil && op.First > q.Visible.Load() {
			b.site.Backstage.Extend(raw)
			show(q, q.Next)
		}
	}
	b.applyOp(op, raw.LogOffset())
	return nil
}

// Become takes the contents and the log of the same store, opened later, which is then only to be closed.
func (f *Follower) Become(later *Journal) error {
	j := f.j
	j.Captor.mu.Lock()
	defer j.Captor.mu.Unlock()
	j.mu.Lock()
	defer j.mu.Unlock()
	if err := j.Backstage.Become(later.Backstage); err != nil {
		return err
	}
	j.takeBacklog() // whose entries the later indexes have
	var watched []*state.Queue
	for q := range j.state.EachQueue(func(int) {}) {
		if len(q.Watchers) > 0 {
			watched = append(watched, q)
		}
	}
	j.state.Become(later.state)
	j.ids, j.storedAt, j.lastTopic = later.ids, later.storedAt, nil
	for _, q := range watched {
		wake(q)
	}
	j.helpers.Dater.AskSoon()
	return nil
}
