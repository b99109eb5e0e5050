package state

import (
	"cmp"
	"math"
	"slices"
)

const (
	bucketItems = 256
	bucketRoom  = 32 // to grow, which is little since there may be millions of items
)

// named is a pending message, in the order of the ids' hashes.
type named struct {
	logOffset halves
	id        IDHash
}

func (n named) before(other named) bool {
	return n.id < other.id || n.id == other.id && n.logOffset.int() < other.logOffset.int()
}

func (n named) compare(other named) int {
	return cmp.Or(cmp.Compare(n.id, other.id), cmp.Compare(n.logOffset.int(), other.logOffset.int()))
}

// idIndex finds pending messages by the hashes of their ids.
//
// Its buckets are in order, but their items are roughly as they came. An addition so waits for no
// memory, where a sorted set would miss the cache half a dozen times, and the next to go is often
// the first. Unlike a hash table, it stays quick when any number of messages share an id.
type idIndex struct {
	buckets [][]named
	bounds  []named // each is the least item that the next bucket may have
}

// idIndexFor returns an empty index that takes n items with few splits.
func idIndexFor(n int) idIndex {
	const share = bucketItems * 3 / 4
	count := n/share + 1
	x := idIndex{buckets: make([][]named, count), bounds: make([]named, count-1)}
	for i := range x.buckets {
		x.buckets[i] = make([]named, 0, n/count+min(n, bucketRoom))
	}
	for i := range x.bounds {
		x.bounds[i].id = IDHash(uint64(i+1) * math.MaxUint32 / uint64(count))
	}
	return x
}

// trim gives back the room that idIndexFor has left in vain, where many share an id.
func (x *idIndex) trim() {
	for i, bucket := range x.buckets {
		if cap(bucket)-len(bucket) > 2*bucketRoom {
			x.buckets[i] = newBucket(bucket, nil)
		}
	}
}

func (x *idIndex) bucketOf(n named) int {
	lo, hi := 0, len(x.bounds)
	for lo < hi {
		if mid := (lo + hi) / 2; n.before(x.bounds[mid]) {
			hi = mid
		} else {
			lo = mid + 1
		}
	}
	return lo
}

// with returns, in order, the log offsets of the items that have a hash.
func (x *idIndex) with(id IDHash) (logOffsets []int64) {
	first, last := x.bucketOf(named{halve(0), id}), x.bucketOf(named{halve(math.MaxInt64), id})
	for _, bucket := range x.buckets[first : last+1] {
		for _, n := range bucket {
			if n.id == id {
				logOffsets = append(logOffsets, n.logOffset.int())
			}
		}
	}
	slices.Sort(logOffsets)
	return logOffsets
}

func (x *idIndex) add(n named) {
	i := x.bucketOf(n)
	if len(x.buckets[i]) == cap(x.buckets[i]) {
		x.buckets[i] = newBucket(x.buckets[i], nil)
	}
	x.buckets[i] = append(x.buckets[i], n)
	if len(x.buckets[i]) >= bucketItems {
		x.split(i)
	}
}

func newBucket(some, more []named) []named {
	n := len(some) + len(more)
	bucket := make([]named, 0, n+min(n+1, bucketRoom))
	return append(append(bucket, some...), more...)
}

// split divides a bucket at the median of a sample.
func (x *idIndex) split(i int) {
	bucket := x.buckets[i]
	var sample [15]named
	for n := range sample {
		sample[n] = bucket[n*len(bucket)/len(sample)]
	}
	slices.SortFunc(sample[:], named.compare)
	bound := sample[len(sample)/2]
	below, rest := bucket[:0], make([]named, 0, bucketItems)
	for _, n := range bucket {
		if n.before(bound) {
			below = append(below, n)
		} else {
			rest = append(rest, n)
		}
	}
	x.buckets[i] = newBucket(below, nil)
	x.buckets = slices.Insert(x.buckets, i+1, newBucket(rest, nil))
	x.bounds = slices.Insert(x.bounds, i, bound)
}

func (x *idIndex) remove(n named) {
	i := x.bucketOf(n)
	bucket := x.buckets[i]
	at := slices.Index(bucket, n)
	if at < 0 {
		return
	}
	bucket[at] = bucket[0]
	x.buckets[i] = bucket[1:]
	if len(x.buckets[i])%bucketRoom == 0 {
		x.shrink(i)
	}
}

// shrink gives back the memory that a bucket no longer needs.
func (x *idIndex) shrink(i int) {
	left := max(i-1, 0)
	switch {
	case len(x.bounds) == 0:
	case len(x.buckets[i]) == 0, len(x.buckets[left])+len(x.buckets[left+1]) <= bucketItems/2:
		x.merge(left)
		return
	}
	x.buckets[i] = newBucket(x.buckets[i], nil)
}

// merge joins a bucket and the next.
func (x *idIndex) merge(i int) {
	x.buckets[i] = newBucket(x.buckets[i], x.buckets[i+1])
	x.buckets = slices.Delete(x.buckets, i+1, i+2)
	x.bounds = slices.Delete(x.bounds, i, i+1)
	if len(x.buckets) < cap(x.buckets)/4 {
		x.buckets, x.bounds = slices.Clone(x.buckets), slices.Clone(x.bounds)
	}
}
