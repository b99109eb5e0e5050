package journal

import (
	"context"
	"errors"

	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/dedup"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// Commit appends the draft, whole or not at all. Under FlushSync it then waits
// until the draft is durable, or if !wait just asks for that.
func (d *Draft) Commit(ctx context.Context, wait bool) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	j := d.j
	if err := j.require(d.format); err != nil {
		return err
	}
	d.wantsDurable, d.size = wait, len(d.buf)
	if d.exempt {
		d.allowance = unlimited
	}
	for {
		obstacle, err := d.append()
		if d.stored {
			return j.awaitDurable(ctx, &d.claim)
		}
		if errors.Is(err, errUnmet) {
			return j.awaitWinner(ctx, err)
		}
		if err != nil {
			return err
		}
		if obstacle == none || (obstacle == overMaxBytes || obstacle == reserveUsed) && d.promote() {
			continue
		}
		err = j.relief.overcome(ctx, &d.claim, obstacle)
		if d.class == advance && errs.IsFull(err) {
			return d.commitUnlogged(ctx)
		}
		if err != nil {
			return err
		}
		d.clock.read()
	}
}

// append is the atomic append of the general path.
func (d *Draft) append() (obstacle, error) {
	j := d.j
	j.mu.Lock()
	defer j.mu.Unlock()
	if obstacle, err := j.admit(&d.claim); obstacle != none || err != nil {
		return obstacle, err
	}
	storedAt := max(j.storedAt, d.clock.millis)
	p := planner{books: &j.books, d: d}
	records, err := p.plan(storedAt)
	if err == nil && j.limits.MaxBytes > 0 && d.extra == 0 && d.newIndexes() > 0 {
		d.extra = d.newIndexes()
		p.undo()
		return none, nil // to be admitted again
	}
	start, ok := int64(0), err == nil
	if ok && len(records) > 0 {
		start, ok, err = j.Backstage.TryAppend(records)
	}
	if !ok {
		p.undo()
		return noRoom, err
	}

	// The records are in the log, and nothing below can fail.
	d.stored, d.end = true, j.Log.End()
	j.storedAt = storedAt
	if storedAt > d.clock.millis {
		j.aheadTo.Store(storedAt)
	}
	if d.class == upkeep {
		j.charge(d.extra)
	}
	j.apply(d, start)
	j.runSequels(d, !j.Async && len(records) > 0)
	if d.class == put {
		d.timeWeight = j.weighPut()
	}
	return none, nil
}

// apply brings the state and the indexes up to a draft that is now in the log.
func (b *books) apply(d *Draft, at int64) {
	from := int64(-1)
	for i := range d.items {
		it := &d.items[i]
		if it.Duplicate {
			it.QueueID, it.Offset, it.LogOffset = it.original.QueueID, it.original.Offset, it.original.LogOffset
			d.wantsDurable = true // its receipt vouches for the original
			b.duplicates++
		}
		if it.dropped {
			continue
		}
		it.LogOffset = at
		at += int64(it.size)
		if it.op != nil {
			b.applyOp(it.op, it.LogOffset)
			continue
		}
		b.applyMessage(d, it)
		if it.pending {
			continue
		}
		// Readers see a run of messages for one queue all at once.
		if from < 0 {
			from = it.Offset
		}
		if i+1 == len(d.items) || d.items[i+1].q != it.q {
			b.added(it.q, from, it.Offset+1, d.end)
			from = -1
		}
	}
}

// runSequels follows a draft that has been applied, and may be yet to be shown.
func (b *books) runSequels(d *Draft, hidden bool) {
	for _, sequel := range d.sequels {
		switch shown := sequel(b.state); {
		case shown == nil:
		case hidden:
			b.publisher.waiting = append(b.publisher.waiting, publication{logEnd: d.end, shown: shown})
		default:
			shown()
		}
	}
}

func (b *books) applyMessage(d *Draft, it *item) {
	t := b.topicOf(it)
	if t == nil {
		t = b.createTopic(string(it.topic), it.LogOffset)
	}
	if d.class == put {
		b.puts++
	}
	if it.dedupID != "" {
		key := dedup.Key{Topic: t.Name, ID: it.dedupID}
		b.ids.Add(dedup.Entry{Key: key, QueueID: it.QueueID, Offset: it.Offset, LogOffset: it.LogOffset, StoredAt: d.clock.millis})
		b.helpers.Sweeper.AskSoon()
		b.charge(2 * (IDBytes + int64(len(t.Name)+len(it.dedupID)))) // in each checkpoint
	}
	if it.pending {
		b.schedule(state.Key{Due: it.due, LogOffset: it.LogOffset}, t, it.idHash)
		return
	}
	if it.q == nil { // its topic was yet to be created
		it.q = t.Queues[0]
		it.q.Next++
	}
	b.backlog.add(it.q, consumequeue.Entry{LogOffset: it.LogOffset, Size: int32(it.size), TagsCode: it.tagsCode})
}

func (b *books) schedule(key state.Key, t *state.Topic, id state.IDHash) {
	b.state.Schedule.Add(key, t.Name, id)
	b.charge(stateCopies * state.PendingBytes)
	if b.state.Schedule.Count(t.Name) <= len(t.Queues) { // each may start an index when it is due
		b.charge(NewIndexBytes)
	}
	if earliest, _ := b.state.Schedule.Earliest(); earliest == key {
		b.helpers.Deliverer.Ask()
	}
}
