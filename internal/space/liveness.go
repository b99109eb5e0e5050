package space

import (
	"maps"
	"slices"

	"github.com/millrace/millrace/internal/state"
)

// witness is a message that keeps its segment live. Until it is dropped, a sweep
// need not ask the indexes about that segment again.
type witness struct {
	q      *state.Queue
	offset int64
}

func (w witness) live() bool { return !w.q.Topic.Deleted.Load() && w.offset >= w.q.First.Load() }

// deadAmong returns those of the segments, which are in order, that hold nothing live.
func (k *Keeper) deadAmong(segments []int64, extents []extent) ([]int64, error) {
	maps.DeleteFunc(k.witnesses, func(_ int64, w witness) bool { return !w.live() })
	open := slices.DeleteFunc(k.unpinned(segments), func(start int64) bool { return k.witnesses[start].q != nil })
	return k.unwitnessed(open, extents, func(start int64, w witness) { k.witnesses[start] = w })
}

// unpinned returns those of the segments that hold no pending message.
func (k *Keeper) unpinned(segments []int64) []int64 {
	free := make([]int64, 0, len(segments))
	k.j.Walk(func(s *state.State, spend func(int)) {
		for _, start := range segments {
			if !s.Schedule.Pins(start) {
				free = append(free, start)
			}
			spend(1)
		}
	})
	return free
}

// unwitnessed returns those of the open segments in which no extent has a message, and
// calls found for each of the others. It takes the slice over.
//
// Each queue and the open segments leapfrog: the queue skips to the next open segment, and
// the segments to the queue's next message. So a queue is not asked about a segment that
// another has answered for, nor about those between two of its messages.
func (k *Keeper) unwitnessed(open []int64, extents []extent, found func(int64, witness)) ([]int64, error) {
	err := k.each(extents, func(x *extent) error {
		if len(open) == 0 || x.first == x.next {
			return nil
		}
		witnessed, err := k.leapfrog(x, open, found)
		if len(witnessed) > 0 {
			open = slices.DeleteFunc(open, func(start int64) bool {
				_, is := slices.BinarySearch(witnessed, start)
				return is
			})
		}
		return err
	})
	return open, err
}

func (k *Keeper) leapfrog(x *extent, open []int64, found func(int64, witness)) (witnessed []int64, err error) {
	head, err := k.head(x, false)
	if err != nil {
		return nil, err
	}
	k.cursor.MoveTo(x.q)
	for offset, at := x.first, head.logOffset; ; {
		i, inOpen := slices.BinarySearch(open, k.j.SegmentOf(at))
		if i == len(open) {
			return witnessed, nil
		}
		target := open[i]
		if inOpen {
			target += k.j.SegmentSize // the last in the segment is the witness that lasts longest
		}
		offset, err = k.cursor.SkipTo(offset+1, x.next, target)
		if err != nil {
			return witnessed, err
		}
		if inOpen {
			found(open[i], witness{x.q, offset - 1})
			witnessed = append(witnessed, open[i])
		}
		if offset == x.next {
			return witnessed, nil
		}
		entry, err := k.cursor.At(offset)
		if err != nil {
			return witnessed, err
		}
		at = entry.LogOffset
	}
}

// firstFrom returns a queue's first live offset at or after a log offset.
func (k *Keeper) firstFrom(x *extent, logOffset int64) (int64, error) {
	if x.first == x.next {
		return x.first, nil
	}
	head, err := k.head(x, false)
	if err != nil || head.logOffset >= logOffset {
		return x.first, err
	}
	k.cursor.MoveTo(x.q)
	return k.cursor.SkipTo(x.first+1, x.next, logOffset)
}
