package journal

import (
	"context"

	"github.com/cespare/xxhash/v2"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/batchrule"
	"github.com/millrace/millrace/internal/record"
)

// Parcel is the straight path of a put: plain messages for one queue. They are
// encoded outside the append lock, and under it are written once, where they stay.
//
// A parcel refuses, without saying why, whatever is delayed, deduplicated or wrong.
// That goes by a Draft, which so has all the errors.
type Parcel struct {
	// Where the first message was stored, once Stored.
	record.Place
	LogOffset int64

	claim
	j       *Journal
	encoder record.Encoder
	route   route
	topic   string
	calm    int // commits in a row that found the append lock free
}

// calmCommits in a row show that no other goroutine is putting.
const calmCommits = 16

// Parcel returns an empty parcel, which the caller must Release.
func (j *Journal) Parcel() *Parcel {
	p, ok := j.parcels.Get().(*Parcel)
	if !ok {
		p = &Parcel{j: j}
		p.encoder.Compression = record.Compression(j.limits.Compression)
	}
	p.begin(put, forGrowth)
	// While others want the lock, the work on bodies belongs outside it.
	p.encoder.LateCRC = p.calm >= calmCommits
	return p
}

// Release ends the parcel's use.
func (p *Parcel) Release() {
	p.encoder.Reset()
	p.topic, p.route = "", route{}
	if p.encoder.Held() <= maxPooled {
		p.j.parcels.Put(p)
	}
}

// Parts describes the messages' records.
func (p *Parcel) Parts() []record.Part { return p.encoder.Parts }

// Pack takes one message, if it is plain.
func (p *Parcel) Pack(m *codec.Message, shared codec.Properties) bool {
	p.topic = m.Topic
	if isReserved(m.Topic) || p.clock.isBefore(m.DeliverAt) {
		return false
	}
	return p.add(m, shared)
}

// PackBatch takes a batch, if all of it is plain.
func (p *Parcel) PackBatch(msgs []codec.Message, shared codec.Properties) bool {
	if len(msgs) == 0 || isReserved(msgs[0].Topic) || !batchrule.MayBatch(msgs[0].Topic) {
		return false
	}
	p.topic = msgs[0].Topic
	shardKey, bodies := "", 0
	for i := range msgs {
		m := &msgs[i]
		if shardKey == "" {
			shardKey = m.ShardKey
		}
		if !batchrule.Agrees(m, &msgs[0], shardKey) || !p.add(m, shared) {
			return false
		}
		bodies += len(m.Body)
	}
	// A record is longer than its wire encoding, so few batches need to be measured.
	limit := p.j.limits.MaxMessageSize
	return int64(p.size)+int64(bodies) <= int64(limit) || batchrule.Check(msgs, limit) == nil
}

func (p *Parcel) add(m *codec.Message, shared codec.Properties) bool {
	j := p.j
	if len(m.Body) > j.limits.MaxMessageSize || m.ID != "" && j.limits.Dedups {
		return false
	}
	if p.encoder.Add((*record.Message)(m), shared, p.clock.millis) != nil {
		return false
	}
	if m.ShardKey != "" && !p.route.sharded {
		p.route.sharded, p.route.shard = true, xxhash.Sum64String(m.ShardKey)
	}
	size, room := p.encoder.Size()-p.size, int(j.SegmentSize)-commitlog.BlankSize
	p.size += size
	return size <= room-headroom && p.size <= room
}

// Commit appends the parcel to a queue, or AnyQueue, and waits as Draft.Commit does.
func (p *Parcel) Commit(ctx context.Context, queue int, wait bool) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	j := p.j
	p.route.queue, p.wantsDurable = queue, wait
	for {
		obstacle, err := p.append()
		if p.stored {
			return j.awaitDurable(ctx, &p.claim)
		}
		if err == nil {
			err = j.relief.overcome(ctx, &p.claim, obstacle)
		}
		if err != nil {
			return err
		}
		p.clock.read()
	}
}

// append is the atomic append of the straight path.
func (p *Parcel) append() (obstacle, error) {
	j := p.j
	if j.mu.TryLock() {
		p.calm = min(p.calm+1, calmCommits)
	} else {
		p.calm = 0
		j.queueForLock()
	}
	defer j.mu.Unlock()
	if obstacle, err := j.admit(&p.claim); obstacle != none || err != nil {
		return obstacle, err
	}
	t := j.topic(p.topic)
	id, ok := p.route.choose(t)
	if !ok {
		return none, p.route.noSuchQueue(t, p.topic)
	}
	p.Place = record.Place{QueueID: id, StoredAt: max(j.storedAt, p.clock.millis)}
	if t != nil {
		p.Offset = t.Queues[id].Next
	}
	start, ok, err := j.Backstage.TryFill(p.size, p)
	if !ok {
		return noRoom, err
	}

	// The records are in the log, and nothing below can fail.
	p.LogOffset, p.end, p.stored = start, start+int64(p.size), true
	if t == nil {
		t = j.createTopic(p.topic, start)
	}
	p.route.advance(t)
	q := t.Queues[id]
	parts := p.encoder.Parts
	for i := range parts {
		j.backlog.add(q, consumequeue.Entry{LogOffset: start, Size: int32(parts[i].Size), TagsCode: parts[i].TagsCode})
		start += int64(parts[i].Size)
	}
	q.Next += int64(len(parts))
	j.added(q, p.Offset, q.Next, p.end)
	j.storedAt = p.StoredAt
	j.puts += int64(len(parts))
	p.timeWeight = j.weighPut()
	return none, nil
}

// queueForLock takes the append lock, for which only one put at a time waits. If they all
// did, each unlock would wake one, most often in vain: that cost a third of the rate of 64
// writers.
func (j *Journal) queueForLock() {
	j.lobby.Lock()
	j.mu.Lock()
	j.lobby.Unlock()
}

// Fill implements backstage.Filler.
func (p *Parcel) Fill(dst []byte, first record.Stamp) { p.encoder.Seal(dst, p.Place, first) }
