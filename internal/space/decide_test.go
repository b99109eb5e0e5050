package space

import (
	"testing"
	"time"

	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/testkit/check"
)

func TestPolicyOf(t *testing.T) {
	stores, own := state.Policy{MaxAge: time.Hour}, state.Policy{MaxAge: time.Minute}
	retries := &state.Topic{Owner: state.Owner{Group: "g", Topic: "t"}}
	check.Equal(t, policyOf(&state.Topic{}, stores), stores)
	check.Equal(t, policyOf(&state.Topic{Policy: &own}, stores), own)
	check.Equal(t, policyOf(retries, stores), state.Policy{Consumed: true})
}

func TestCutFor(t *testing.T) {
	const size = 100
	tests := []struct {
		name     string
		segments string // oldest first: live, dead or kept
		excess   int64
		want     int64
	}{
		{"nothing to free", "lll", 0, 0},
		{"a byte takes a segment", "lll", 1, 100},
		{"exactly two", "lll", 200, 200},
		{"more than there is", "lll", 900, 300},
		{"the dead are enough, wherever they are", "lld", 100, 0},
		{"the dead count first", "lld", 101, 100},
		{"a kept one frees nothing", "kll", 100, 200},
		{"no cut just for kept ones", "lkk", 300, 100},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			var segments []segment
			for i, kind := range test.segments {
				segments = append(segments, segment{start: int64(i) * size, dead: kind == 'd', kept: kind == 'k'})
			}
			check.Equal(t, cutFor(test.excess, segments, size), test.want)
		})
	}
}

func snapshotAt(from, to int64) journal.Snapshot {
	return journal.Snapshot{Range: state.Range{From: from, To: to}}
}

func TestNeedsSnapshot(t *testing.T) {
	small, large := snapshotAt(1000, 1010), snapshotAt(1000, 1500)
	tests := []struct {
		name   string
		now    situation
		deadTo int64
		want   bool
	}{
		{"there is none yet", situation{end: 250}, 100, true},
		{"the last follows the dead", situation{end: 1200, lastSnapshot: small}, 1000, false},
		{"the last is among them", situation{end: 1200, lastSnapshot: small}, 1100, true},
		{"ops have bypassed the log", situation{end: 1200, lastSnapshot: small, unlogged: 1}, 1000, true},
		{"a large one would chase itself", situation{end: 1999, lastSnapshot: large}, 1500, false},
		{"the log has grown by as much", situation{end: 2000, lastSnapshot: large}, 1500, true},
		{"an append is waiting", situation{end: 1600, lastSnapshot: large, starved: true}, 1500, true},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			test.now.segmentSize = 100
			check.Equal(t, test.now.needsSnapshot(test.deadTo), test.want)
		})
	}
}

func TestMayRoll(t *testing.T) {
	tests := []struct {
		name string
		now  situation
		want bool
	}{
		{"nobody waits", situation{end: 50_000}, false},
		{"an append waits", situation{end: 50_000, starved: true}, true},
		{"a backup runs", situation{end: 50_000, starved: true, held: true}, false},
		{"the segment is nearly empty", situation{end: 1<<20 + 4000, starved: true}, false},
		{"the snapshot would take much of it", situation{end: 50_000, starved: true, lastSnapshot: snapshotAt(0, 12_000)}, false},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			test.now.segmentSize = 1 << 20
			check.Equal(t, test.now.mayRoll(), test.want)
		})
	}
}

func TestIsStuck(t *testing.T) {
	tests := []struct {
		name                     string
		used                     int64
		reject, removedAny, held bool
		want                     bool
	}{
		{name: "it fits", used: 90},
		{name: "nothing could go", used: 91, want: true},
		{name: "the sweep got somewhere", used: 91, removedAny: true},
		{name: "a backup lifts the cap", used: 91, held: true},
		{name: "unless it is enforced", used: 91, held: true, reject: true, want: true},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			limits := Limits{MaxBytes: 100, RejectWhenFull: test.reject}
			check.Equal(t, limits.isStuck(test.used, 10, test.removedAny, test.held), test.want)
		})
	}
}
