package engine

import (
	"context"
	"errors"
	"strings"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/dedup"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// Commit appends the draft, whole or not at all. Under FlushSync it then waits
// until the draft is durable, or if !wait just asks for that.
func (d *Draft) Commit(ctx context.Context, wait bool) error {
	e := d.e
	if err := ctx.Err(); err != nil {
		return err
	}
	d.waited, d.size = wait, len(d.buf)
	for {
		e.mu.Lock()
		obstacle, err := e.tryCommit(d)
		e.mu.Unlock()
		if d.stored {
			return e.await(ctx, &d.claim)
		}
		if err == nil {
			if err = e.overcome(ctx, &d.claim, obstacle); d.class == advance && errs.IsFull(err) {
				return e.commitUnlogged(ctx, d)
			}
		}
		if err != nil {
			return err
		}
		d.clock.read()
	}
}

// tryCommit is the atomic append: all that runs under the append lock.
func (e *Engine) tryCommit(d *Draft) (obstacle, error) {
	if e.log.End()+int64(len(d.buf)) >= e.reviewAt {
		if obstacle, err := e.review(&d.claim); obstacle != none || err != nil {
			return obstacle, err
		}
	}
	storedAt := max(e.storedAt, d.clock.millis)
	records, err := e.plan(d, storedAt)
	start, ok := int64(0), err == nil
	if ok && len(records) > 0 {
		start, ok, err = e.inner.TryAppend(records)
	}
	if !ok {
		d.unplan()
		return noRoom, err
	}
	e.storedAt, d.stored, d.end = storedAt, true, e.log.End()
	e.apply(d, start)
	e.countCommit(&d.claim)
	return none, nil
}

// plan gives each item its place, and returns the records that are to be stored.
// Queues' Next and topics' Turn advance as it goes, which unplan undoes.
func (e *Engine) plan(d *Draft, storedAt int64) ([]byte, error) {
	var p planner
	rest := d.buf
	for i := range d.items {
		it := &d.items[i]
		raw, err := codec.Parse(rest)
		rest = rest[it.size:]
		it.dropped, it.Duplicate = false, false
		if err == nil && it.check != nil {
			err = it.check()
		}
		switch {
		case err != nil:
			if it.dropped = errors.Is(err, ErrSkip); !it.dropped {
				return nil, err
			}
		case it.op != nil:
			raw.Place(state.OpQueue, 0, storedAt)
		default:
			if !it.pending {
				it.topic = raw.Topic()
			}
			if err := e.planMessage(d, i, &p); err != nil {
				return nil, err
			}
			if it.pending {
				raw.Place(state.PendingQueue, 0, storedAt)
			} else {
				raw.Place(it.QueueID, it.Offset, storedAt)
			}
		}
		p.drops = p.drops || it.dropped
	}
	if !p.drops {
		return d.buf, nil
	}
	d.scratch, rest = d.scratch[:0], d.buf
	for i := range d.items {
		if !d.items[i].dropped {
			d.scratch = append(d.scratch, rest[:d.items[i].size]...)
		}
		rest = rest[d.items[i].size:]
	}
	return d.scratch, nil
}

// planner remembers what earlier items of a draft will have done.
type planner struct {
	drops bool
	fresh map[string]int64  // the next offset in each topic that is yet to be created
	ids   map[dedup.Key]int // the item that has each id
}

func (e *Engine) planMessage(d *Draft, i int, p *planner) (err error) {
	it := &d.items[i]
	name := string(it.topic)
	t := e.topic(name)
	switch {
	case it.pending:
		it.QueueID = it.queue
	case it.follows:
		it.QueueID = d.items[i-1].QueueID
	default:
		if it.QueueID, err = it.choose(t, name); err != nil {
			return err
		}
		if it.advance(t) {
			it.tookTurn = t
		}
	}
	if it.dedupID != "" && e.isDuplicate(d, i, p, t) {
		it.Duplicate, it.dropped = true, true
		return nil
	}
	switch {
	case it.pending:
		it.Offset = -1
	case t != nil:
		it.q = t.Queues[it.QueueID]
		it.Offset = it.q.Next
		it.q.Next++
	default:
		if p.fresh == nil {
			p.fresh = map[string]int64{}
		}
		it.Offset = p.fresh[name]
		p.fresh[name]++
	}
	return nil
}

func (d *Draft) unplan() {
	for i := range d.items {
		it := &d.items[i]
		if it.q != nil {
			it.q.Next--
		}
		if t := it.tookTurn; t != nil {
			t.Turn = (t.Turn + len(t.Queues) - 1) % len(t.Queues)
		}
		it.q, it.tookTurn = nil, nil
	}
}

func (e *Engine) topic(name string) *state.Topic {
	if t := e.lastTopic; t == nil || t.Name != name {
		e.lastTopic = e.state.Topics[name]
	}
	return e.lastTopic
}

// createTopic creates the topic of a message that is now in the log.
func (e *Engine) createTopic(name string, at int64) *state.Topic {
	t := e.state.Grow(strings.Clone(name), 1, at)
	e.topicChanged(t)
	return t
}

// added moves a queue's end past messages that are now in the log and in its index.
func (e *Engine) added(q *state.Queue, n int, logEnd int64) {
	if q.Next == q.First.Load() {
		e.sweepSoon() // the queue now has a message to grow old
	}
	q.Next += int64(n)
	e.entries += int64(n)
	e.publish(publication{q, q.Next, logEnd})
}

func (e *Engine) isDuplicate(d *Draft, i int, p *planner, t *state.Topic) bool {
	it := &d.items[i]
	key := dedup.Key{Topic: string(it.topic), ID: it.dedupID}
	if first, ok := e.dedup.Find(key, d.clock.millis); ok && t != nil && first.LogOffset >= t.Born {
		it.original = &Result{QueueID: first.QueueID, Offset: first.Offset, LogOffset: first.LogOffset}
		return true
	}
	if twin, ok := p.ids[key]; ok {
		it.original = &d.items[twin].Result
		return true
	}
	if len(d.items) > 1 {
		if p.ids == nil {
			p.ids = map[dedup.Key]int{}
		}
		p.ids[key] = i
	}
	return false
}

// apply brings the state and the indexes up to a draft that is now in the log.
func (e *Engine) apply(d *Draft, at int64) {
	for i := range d.items {
		it := &d.items[i]
		if it.dropped {
			if it.Duplicate {
				it.QueueID, it.Offset, it.LogOffset = it.original.QueueID, it.original.Offset, it.original.LogOffset
				d.waited = true // its receipt vouches for the original
				e.counters.Duplicates++
			}
			continue
		}
		it.LogOffset = at
		at += int64(it.size)
		if it.op != nil {
			e.applyOp(it.op, it.LogOffset)
			continue
		}
		if it.q == nil || it.dedupID != "" {
			e.applyUnusual(it, d.clock.millis)
		}
		if d.class == put {
			e.counters.Puts++
		}
		if it.pending {
			continue
		}
		e.stage(it.q, consumequeue.Entry{LogOffset: it.LogOffset, Size: int32(it.size), TagsCode: it.tagsCode})
		e.entries++
		if it.Offset == it.q.First.Load() {
			e.sweepSoon() // the queue now has a message to grow old
		}
		if i+1 == len(d.items) || d.items[i+1].q != it.q {
			e.publish(publication{it.q, it.Offset + 1, d.end})
		}
	}
}

// applyUnusual creates a message's topic, schedules it, or remembers its id.
func (e *Engine) applyUnusual(it *item, now int64) {
	t := e.topic(string(it.topic))
	if t == nil {
		t = e.createTopic(string(it.topic), it.LogOffset)
	}
	if it.pending {
		key := state.Key{Due: it.due, LogOffset: it.LogOffset}
		e.state.Schedule.Add(key, t.Name)
		if earliest, _ := e.state.Schedule.Earliest(); earliest == key {
			e.deliverer.ask()
		}
	} else if it.q == nil {
		it.q = t.Queues[0]
		it.q.Next++
	}
	if it.dedupID != "" {
		key := dedup.Key{Topic: t.Name, ID: it.dedupID}
		e.dedup.Add(dedup.Entry{Key: key, QueueID: it.QueueID, Offset: it.Offset, LogOffset: it.LogOffset, StoredAt: now})
		e.sweepSoon()
	}
}

// applyOp applies an op, and tells those whom it concerns.
func (e *Engine) applyOp(op state.Op, at int64) {
	dropped := len(e.state.Dropped)
	op.Apply(e.state, at)
	for _, t := range e.state.Dropped[dropped:] {
		e.topicChanged(t)
		e.spiller.ask()
	}
	switch op := op.(type) {
	case *state.DefineTopic:
		e.topicChanged(e.state.Topics[op.Name])
	case *state.Commit:
		wake(e.state.Queue(op.Queue.Topic, op.Queue.ID))
	case *state.SnapshotPart, *state.Trim:
		return // the sweep's own
	}
	e.sweepSoon()
}
