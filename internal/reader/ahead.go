package reader

import (
	"cmp"
	"runtime"
	"slices"

	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/state"
)

const (
	// A stretch takes longer to read than a processor takes to wake, and enough are under way
	// that the helper has no time to sleep. With less of either, reading ahead gains nothing.
	stretchSize    = 512 << 10
	stretchesAhead = 4
	// aloneFirst bytes are read without help, so that a short loop reads nothing in vain.
	aloneFirst = 2 * stretchSize
)

// ahead has other goroutines read and check a backlog, while its Reader decodes what lies before.
// That is nearly half of the work, and the half that does not allocate. They report no error: a
// stretch just ends before it, and the Reader meets it by itself.
type ahead struct {
	alone   int   // bytes that the Reader has loaded by itself
	reached int64 // where it last loaded

	seated    bool       // it holds one of the store's seats
	stretches []*stretch // in order
	spare     *stretch
	to, step  int64 // in offsets: the next stretch's start, and its length
}

// stretch is a Reader with one chunk, which once it is done has only checked records.
type stretch struct {
	*Reader
	from int64
	step int64      // the length that would have suited it, or 0
	gaps state.Gaps // from before it was read
	done chan struct{}
}

// seats bound how many of a store's readers may read ahead at once, and so the memory that it takes.
type seats chan struct{}

// newSeats leaves a processor for each reader and one for its helpers.
func newSeats() seats { return make(seats, runtime.GOMAXPROCS(0)/2) }

func (s seats) take() bool {
	select {
	case s <- struct{}{}:
		return true
	default:
		return false
	}
}

// Release gives up what has been read ahead. The reader may still be used.
func (r *Reader) Release() {
	if r.ahead.seated {
		<-r.rs.seats
	}
	r.ahead = ahead{}
}

// loadFromAhead is Load, and reports true, if a stretch has the records from Next on.
func (r *Reader) loadFromAhead(gaps state.Gaps, size int) bool {
	a := &r.ahead
	if r.Next < a.reached { // it has been moved back
		r.Release()
	}
	a.reached = r.Next
	for len(a.stretches) > 0 && a.stretches[0].from <= r.Next {
		s := a.stretches[0]
		<-s.done
		if s.moveTo(r.Next) && s.isCurrent(gaps) {
			entries, total := r.choose(s.entries, size)
			r.entries, r.chunk = entries, s.chunk[:total]
			return true
		}
		a.stretches, a.spare = slices.Delete(a.stretches, 0, 1), s
		a.step = cmp.Or(s.step, a.step)
		r.sendAhead(r.Next, gaps)
	}
	return false
}

// loadedAlone follows a Load that had no help, and plans by its chunk.
func (r *Reader) loadedAlone(gaps state.Gaps) {
	a := &r.ahead
	a.alone = min(a.alone+len(r.chunk), aloneFirst)
	if a.alone < aloneFirst || len(r.chunk) == 0 {
		return
	}
	a.step = r.fittingStep()
	r.sendAhead(r.Next+int64(len(r.entries)), gaps)
}

// fittingStep returns how many messages like those of the chunk fill a stretch.
func (r *Reader) fittingStep() int64 {
	return min(int64(len(r.entries))*stretchSize/int64(len(r.chunk)+1)+1, windowEntries)
}

// sendAhead starts the stretches that there is a backlog for, none of them below an offset.
func (r *Reader) sendAhead(from int64, gaps state.Gaps) {
	a, end := &r.ahead, min(r.End, r.q.Visible.Load())
	a.to = max(a.to, from)
	for len(a.stretches) < stretchesAhead && a.to+a.step <= end {
		a.seated = a.seated || r.rs.seats.take()
		if !a.seated {
			return
		}
		s := a.spare
		if s == nil {
			s = &stretch{Reader: r.rs.Reader(r.q, a.to, r.tags)}
		}
		s.from, s.End, s.gaps, s.done = a.to, a.to+a.step, gaps, make(chan struct{})
		a.stretches, a.spare, a.to = append(a.stretches, s), nil, s.End
		go s.read()
	}
	if a.seated && len(a.stretches) == 0 {
		r.Release()
	}
}

func (s *stretch) read() {
	defer close(s.done)
	s.rs.helping.RLock()
	defer s.rs.helping.RUnlock()
	s.Next, s.step, s.window = s.from, 0, s.window[:0]
	if s.Load(2*stretchSize) != nil { // its length was a guess
		return
	}
	s.step = s.fittingStep()
	first, rest := s.Next, s.chunk
	for i := range s.entries {
		if entry := &s.entries[i]; s.wants(entry) {
			if s.check(rest[:entry.Size], entry) != nil {
				s.entries = s.entries[:i]
				break
			}
			rest = rest[entry.Size:]
		}
		s.Next++
	}
	s.Next = first
}

// moveTo drops the records before an offset, or reports false if the stretch does not have it.
func (s *stretch) moveTo(offset int64) bool {
	n := offset - s.Next
	if n < 0 || n >= int64(len(s.entries)) {
		return false
	}
	s.chunk = s.chunk[s.bytesOf(s.entries[:n]):]
	s.entries, s.Next = s.entries[n:], offset
	return true
}

func (s *stretch) bytesOf(entries []consumequeue.Entry) (n int) {
	for i := range entries {
		if s.wants(&entries[i]) {
			n += int(entries[i].Size)
		}
	}
	return n
}

// isCurrent reports whether none of its messages has been dropped since it was read.
func (s *stretch) isCurrent(gaps state.Gaps) bool {
	for range gaps.Since(s.gaps, state.Range{From: s.Next, To: s.End}) {
		return false
	}
	return true
}
