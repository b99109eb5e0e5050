package state

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	gocmp "github.com/google/go-cmp/cmp"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/wire"
)

func everyOp() []Op {
	q := Ref{"t", 1}
	return []Op{
		&DefineTopic{Name: "t", Queues: 2, Policy: &Policy{MaxAge: 5, Consumed: true}},
		&DefineTopic{Name: "r", Queues: 1, Owner: Owner{"g", "t"}},
		&Subscribe{"g", "t", true}, &Lose{q, Range{7, 9}}, &Trim{q, 2}, &Commit{"g", q, 3}, &Ack{"g", q, Ranges{{5, 6}}},
		&Hold{"g", q, Stall{Range{3, 4}, 2, 99}}, &Fired{10, Key{5, 6}}, &Excuse{Range{100, 200}},
		&SnapshotPart{1, true, []byte("part")}, &DeleteGroup{"h"}, &DeleteTopic{"u"},
		&Limit{"t", Limits{3, 4, true}}, &Cancel{"t", []Key{{70, 80}}}, &Compacted{q, 5}, &Strand{"t", 90, 1 << 31}, &Upgrade{2}, &Pause{"g", true}, &Drop{q, GapsOf(Range{4, 5}, Range{6, 7})},
	}
}

func populated() *State {
	s := New(4096)
	for i, op := range everyOp() {
		op.Apply(s, int64(i))
	}
	return s
}

func TestOpsRoundTrip(t *testing.T) {
	for _, op := range everyOp() {
		got, err := DecodeOp(AppendOp(nil, op))
		check.OK(t, err)
		check.Equal(t, got, op, gocmp.AllowUnexported(Gaps{}, span{}, page{}))
	}
	check.Is(t, check.Err(DecodeOp([]byte{100})), errs.ErrInvalid, "newer format")
}

func FuzzOp(f *testing.F) {
	for _, op := range everyOp() {
		f.Add(AppendOp(nil, op))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		op, err := DecodeOp(body)
		if err != nil {
			check.That(t, errors.Is(err, errs.ErrCorrupt) || errors.Is(err, errs.ErrInvalid), "got %v", err)
			return
		}
		s := populated()
		op.Apply(s, 100)
		checkRestores(t, s)
	})
}

func FuzzSnapshot(f *testing.F) {
	s := populated()
	s.Schedule.Add(Key{50, 60}, "t", 7)
	var pending wire.Coder
	capture(s).EncodePending(&pending)
	f.Add(capture(s).Snapshot(), pending.Rest())
	f.Fuzz(func(t *testing.T, snapshot, pending []byte) {
		s := New(4096)
		s.Schedule.DecodePending(wire.Decoder(pending), func(Key) IDHash { return 0 })
		if err := s.Restore(snapshot); err != nil {
			check.Is(t, err, errs.ErrCorrupt)
			return
		}
		checkRestores(t, s)
	})
}

func checkRestores(t *testing.T, s *State) {
	again := New(4096)
	check.OK(t, again.Restore(capture(s).Snapshot()))
	check.Equal(t, describe(t, capture(again).Snapshot()), describe(t, capture(s).Snapshot()))
}

func TestRangesMatchASet(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	for range 200 {
		var ranges Ranges
		var set [70]bool
		for range 12 {
			from := r.Int64N(60)
			added := Range{from, from + r.Int64N(6)}
			ranges.Add(added)
			for n := added.From; n < added.To; n++ {
				set[n] = true
			}
			within := Range{from / 2, from + 3}
			missing := ranges.Missing(within)
			check.Equal(t, ranges.Count(within)+missing.Size(), within.To-within.From)
			check.Equal(t, ranges.With(missing).Size(), ranges.Size()+missing.Size())
			for n, in := range set {
				check.Equal(t, ranges.Contains(int64(n)), in)
				check.Equal(t, ranges.Skip(int64(n)), int64(n+slices.Index(set[n:], false)))
			}
		}
	}
}

func TestScheduleFiresInOrderAndUnpins(t *testing.T) {
	r, s := rand.New(rand.NewPCG(1, 0)), &New(4096).Schedule
	var want, got []Key
	for i := range int64(3000) {
		want = append(want, Key{r.Int64N(100), i * 100})
		s.Add(want[i], "t", 7)
	}
	slices.SortStableFunc(want, func(a, b Key) int { return cmp.Compare(a.Due, b.Due) })
	for due := s.Due(100, 7); len(due) > 0; due = s.Due(100, 7) {
		for _, p := range due {
			got = append(got, p.Key)
		}
		s.fire(Fired{1 << 40, due[len(due)-1].Key})
	}
	check.Equal(t, got, want)
	check.That(t, len(s.pins) == 0 && s.Count("t") == 0 && len(s.marks) == 1, "left behind: %+v", s)
}
