package state

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/wire"
)

func TestASortedSetMatchesASliceAndFrozenCopiesStay(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	var s, frozen sorted[Key]
	var want, wantFrozen []Key
	for step := range 60_000 {
		k := Key{Due: r.Int64N(4000)}
		if step%3 == 0 { // bunched, and at the extremes
			k = Key{[]int64{math.MinInt64, 2000, Never - 1, Never}[r.IntN(4)], r.Int64N(500)}
		}
		if len(want) > 0 && step%5 == 0 {
			k = want[0]
		}
		i, had := slices.BinarySearchFunc(want, k, Key.compare)
		if grows := step/10_000%2 == 0; grows == (r.IntN(20) > 0) {
			check.Equal(t, s.add(k), !had)
			if !had {
				want = slices.Insert(want, i, k)
			}
		} else if _, found := s.remove(k); found || had {
			check.Equal(t, found, had)
			want = slices.Delete(want, i, i+1)
		}
		if step%500 == 0 {
			check.That(t, slices.Equal(slices.Collect(frozen.all()), wantFrozen), "a frozen copy has changed")
			check.That(t, s.len == len(want) && slices.Equal(slices.Collect(s.from(k)), want[i:]), "step %d differs", step)
			frozen, wantFrozen = s.freeze(), slices.Clone(want)
		}
	}
}

func TestAnIDIndexMatchesAMapAndGivesItsMemoryBack(t *testing.T) {
	for _, ids := range []uint32{1, 50, math.MaxUint32} {
		r := rand.New(rand.NewPCG(uint64(ids), 0))
		x, want := idIndexFor(1000), map[IDHash][]int64{}
		var live []named
		for step := range int64(40_000) {
			n := named{halve(step << 20), IDHash(r.Uint32N(ids) * (math.MaxUint32 / ids))}
			if grows := step/10_000%2 == 0; len(live) == 0 || grows == (r.IntN(20) > 0) {
				x.add(n)
				live, want[n.id] = append(live, n), append(want[n.id], step<<20)
			} else {
				i := r.IntN(len(live))
				n, live[i] = live[i], live[len(live)-1]
				x.remove(n)
				at := slices.Index(want[n.id], n.logOffset.int())
				live, want[n.id] = live[:len(live)-1], slices.Delete(want[n.id], at, at+1)
			}
			if step%100 == 0 {
				check.That(t, slices.Equal(x.with(n.id), want[n.id]), "with %d ids, step %d differs", ids, step)
			}
		}
		check.Equal(t, len(slices.Concat(x.buckets...)), len(live))
		for _, n := range live {
			x.remove(n)
		}
		check.That(t, len(x.buckets) <= 6 && cap(x.buckets) <= 32, "%d empty buckets are left", len(x.buckets))
	}
}

func TestMessagesThatShareAnIDLeaveNoRoomUnusedAfterOpen(t *testing.T) {
	const n = 20_000
	s, opened := New(4096), New(4096)
	for i := range int64(n) {
		s.Schedule.Add(Key{i, i}, "t", 7)
	}
	opened.Schedule.DecodePending(wire.Decoder(encode(capture(s).EncodePending)), nil)
	room := 0
	for _, bucket := range opened.Schedule.targets["t"].byID.buckets {
		room += cap(bucket)
	}
	check.That(t, n <= room && room < n*3/2, "room for %d", room)
}

func TestAPendingListKeepsItsIDsOrAsksForThem(t *testing.T) {
	s, idOf := New(4096), func(k Key) IDHash { return HashID(fmt.Append(nil, k.LogOffset%1000)) }
	for i := range int64(3000) {
		k := Key{-i, i}
		s.Schedule.Add(k, "t", idOf(k))
	}
	var c wire.Coder
	capture(s).EncodePending(&c)
	ids := encode(func(c *wire.Coder) { c.Bytes(new(make([]byte, 3000*idHashBytes))) })
	withIDs, without := New(4096), New(4096)
	withIDs.Schedule.DecodePending(wire.Decoder(c.Rest()), nil)
	without.Schedule.DecodePending(wire.Decoder(c.Rest()[:len(c.Rest())-len(ids)]), idOf)
	for _, s := range []*State{s, withIDs, without} {
		check.Equal(t, s.Schedule.WithID("t", idOf(Key{LogOffset: 7})), []int64{7, 1007, 2007})
	}
}
