package dedup

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/wire"
)

func thaw(t *testing.T, f Frozen) (entries []Entry) {
	var c wire.Coder
	f.Encode(&c)
	d := wire.Decoder(c.Rest())
	Decode(d, func(e Entry) { entries = append(entries, e) })
	check.OK(t, d.Err())
	return entries
}

func TestTheTableMatchesAMapEvenWhenHashesCollide(t *testing.T) {
	for _, hashes := range []uint32{3, 1 << 31} {
		r, table := rand.New(rand.NewPCG(1, 0)), New(700*time.Millisecond)
		hash := table.hash
		table.hash = func(k Key) uint32 { return hash(k) % hashes }
		newest, now := map[Key]Entry{}, int64(0)
		var frozen Frozen
		var asFrozen []Entry
		for i := range int64(8000) {
			now += r.Int64N(3) + r.Int64N(3000)/2999*1000
			k := Key{fmt.Sprint("t", r.IntN(20)), fmt.Sprint(r.IntN(60))}
			want, known := newest[k]
			got, found := table.Find(k, now)
			check.That(t, found == (known && now-want.StoredAt < 700), "step %d: found %v", i, found)
			check.That(t, !found || got == want, "got %v, want %v", got, want)
			newest[k] = Entry{k, r.IntN(9), i - 1, i * 1000, now}
			table.Add(newest[k])
			if i%500 == 0 {
				check.Equal(t, thaw(t, frozen), asFrozen)
				frozen = table.Freeze()
				asFrozen = thaw(t, frozen)
				check.Equal(t, asFrozen[len(asFrozen)-1], newest[k])
			}
		}
	}
}

func TestTheWindowStartsAgainWhenTheClockStepsBack(t *testing.T) {
	table, k := New(time.Second), Key{"t", "a"}
	table.Add(Entry{Key: k, StoredAt: 1e9})
	table.Expire(5000, 1)
	at, _ := table.NextExpiry()
	check.Equal(t, at, 6000)
	_, found := table.Find(k, 6000)
	check.That(t, !found, "the id has outlived its window")
}

func TestIDsAreSmallAndGiveTheirMemoryBack(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	const n = 250_000
	before, table := heap(), New(time.Hour)
	for i := range int64(n) {
		table.Add(Entry{Key: Key{"t", fmt.Sprintf("%036d", i)}, Offset: i, LogOffset: 200 * i, StoredAt: i / 1000})
	}
	each := (heap() - before) / n
	check.That(t, each < 80, "%d bytes for each id", each)
	for table.Expire(1e9, 100) {
		continue
	}
	check.That(t, heap()-before < 1<<20, "%d bytes are left", heap()-before)
	runtime.KeepAlive(table)
}
