package space

import (
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/state"
)

// The functions here are pure: a sweep gathers facts, asks them, and acts.

// policyOf returns the rules for a topic. Retries are kept until their group has finished them.
func policyOf(t *state.Topic, stores state.Policy) state.Policy {
	switch {
	case t.Owner != state.Owner{}:
		return state.Policy{Consumed: true}
	case t.Policy != nil:
		return *t.Policy
	}
	return stores
}

// segment is what is known of a closed one.
type segment struct {
	start int64
	dead  bool
	// kept says that it has pending messages or retries, which MaxBytes does not drop.
	kept bool
}

// cutFor returns the log offset below which messages must go to free so many bytes, or 0.
func cutFor(excess int64, segments []segment, segmentSize int64) (cut int64) {
	for _, s := range segments {
		if s.dead {
			excess -= segmentSize
		}
	}
	for _, s := range segments {
		if excess > 0 && !s.dead && !s.kept {
			cut = s.start + segmentSize
			excess -= segmentSize
		}
	}
	return cut
}

// situation is what a sweep knows of the store as a whole.
type situation struct {
	segmentSize  int64
	end          int64 // the log's
	unlogged     int64
	lastSnapshot journal.Snapshot
	starved      bool // an append has found no room
	held         bool
}

func (s situation) snapshotSize() int64 { return s.lastSnapshot.To - s.lastSnapshot.From }

// mayRoll reports whether to end the newest segment early, should nothing in it be live. A
// segment may be larger than the disk, or than what MaxBytes has left. It must free well
// more than the snapshot that this costs.
func (s situation) mayRoll() bool {
	return s.starved && !s.held && s.end%s.segmentSize > 4<<10+4*s.snapshotSize()
}

// needsSnapshot reports whether to write one, so that segments up to a log offset can go.
func (s situation) needsSnapshot(deadTo int64) bool {
	if s.unlogged != s.lastSnapshot.Unlogged {
		return true
	}
	// A snapshot of many segments leaves dead ones itself. Let the log grow by as much
	// before the next, or they would chase each other.
	size := s.snapshotSize()
	affordable := size <= s.segmentSize/4 || s.end-s.lastSnapshot.To >= size || s.starved
	return deadTo > s.lastSnapshot.From && affordable
}

// isStuck reports whether a put that needs some bytes has nothing to gain by another sweep.
// While segments are held, only RejectWhenFull stops it at all.
func (l Limits) isStuck(used, needed int64, removedAny, held bool) bool {
	return used+needed > l.MaxBytes && !removedAny && (l.RejectWhenFull || !held)
}
