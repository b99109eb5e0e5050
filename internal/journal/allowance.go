package journal

import (
	"slices"

	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// NewIndexBytes is the disk space that a queue's first index entry may take: its file, its
// directory and its topic's.
const NewIndexBytes = 3 * vfs.BlockSize

// IDBytes is what a remembered id takes in a checkpoint, besides itself and its topic.
const IDBytes = 24

// stateCopies is two checkpoints and a snapshot.
const stateCopies = 3

// Grows says that the draft is held to MaxBytes as a put is, and adds so many bytes to each
// copy of the state.
func (d *Draft) Grows(bytes int64) {
	d.allowance = forGrowth
	d.extra += stateCopies * bytes
}

// Fails says that its copies are of messages that have failed.
func (d *Draft) Fails() { d.allowance = min(d.allowance, forFailures) }

// Replaces says that its copies take the place of pending records. It waits for room while packing
// can make any, but is never refused: a store that is over MaxBytes with such records alone could
// not otherwise drain.
func (d *Draft) Replaces() { d.replaces = true }

// Exempt frees it from MaxBytes. That is for what retention has to wait for.
func (d *Draft) Exempt() { d.exempt = true }

// finishing is a run of a queue's messages that a draft finishes.
type finishing struct {
	run
	bytes func() int64
}

type run struct {
	q    *state.Queue
	from int64
}

// Finishes says that it finishes a queue's messages from an offset on. Bytes returns the size of
// their records, and is called only if the store is full.
func (d *Draft) Finishes(q *state.Queue, from int64, bytes func() int64) {
	d.finishes = append(d.finishes, finishing{run{q, from}, bytes})
}

// promote gives the room for draining to an Update that finishes as much as it puts, and reports
// whether that is news.
func (d *Draft) promote() bool {
	if d.class != put || len(d.finishes) == 0 {
		return false
	}
	var balance int64
	counted := map[run]bool{}
	for _, f := range slices.Backward(d.finishes) { // the last of a run takes in the others
		if !counted[f.run] {
			counted[f.run] = true
			balance += f.bytes()
		}
	}
	for i := range d.items {
		if it := &d.items[i]; it.op == nil {
			balance -= int64(it.size)
		}
	}
	d.finishes = d.finishes[:0]
	if balance < 0 {
		return false
	}
	d.class, d.allowance = move, forDraining
	return true
}

// IsFull reports whether a draft of copies should go without some more bytes. An empty one never is.
func (d *Draft) IsFull(more int) bool {
	enough := int64(1 << 20)
	if d.j.limits.MaxBytes > 0 {
		enough = min(enough, d.j.SegmentSize/8)
	}
	return d.Len() > 0 && (more > d.Room() || int64(d.Size()+more) > enough)
}

// newIndexes returns the disk space of the indexes that a planned draft would start, beyond
// the first. Any append may start one.
func (d *Draft) newIndexes() int64 {
	var n int64
	for i := range d.items {
		it := &d.items[i]
		if it.op == nil && !it.pending && !it.dropped && (it.q == nil && it.Offset == 0 || it.q != nil && startsIndex(it.q, it.Offset)) {
			n++
		}
	}
	return max(n-1, 0) * NewIndexBytes
}

func startsIndex(q *state.Queue, offset int64) bool {
	return offset == q.First.Load() && q.Filed.Load() == 0
}

// charge counts disk space outside the log, until that is next measured.
func (b *books) charge(bytes int64) {
	if b.gate.rules.maxBytes > 0 {
		b.gate.charged += bytes
		b.gate.reviewAt -= bytes
	}
}

// TryCharge reports whether a cache may take so much more disk space, and counts it.
func (j *Journal) TryCharge(bytes int64) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	limit := j.limits.MaxBytes
	if j.CheckWritable() != nil || limit > 0 && j.LogBytes()+j.overhead()+j.Backstage.Ahead()+bytes > limit+j.SegmentSize/8 {
		return false
	}
	j.charge(bytes)
	j.noteCacheWrite()
	return true
}
