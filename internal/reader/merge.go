package reader

import (
	"cmp"
	"math"
	"slices"

	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/state"
)

// Merged returns a Reader of a topic, and the Picker that leads it through all queues in the log's order,
// from a store time in Unix milliseconds to where they end now.
func (rs *Records) Merged(topic string, since int64, tags []string) (*Reader, *Picker, error) {
	first, err := rs.j.Queue(topic, 0)
	if err != nil {
		return nil, nil, err
	}
	r := rs.Reader(first, 0, tags)
	m := &merge{rs: rs}
	m.picker = &Picker{r: r, order: m}
	rs.j.View(func(*state.State) { // so that no message is left out that is older than one that is in
		for _, q := range first.Topic.Queues {
			if end := q.Visible.Load(); end > q.First.Load() {
				m.lanes = append(m.lanes, lane{q: q, end: end})
			}
		}
	})
	if err := m.begin(since); err != nil {
		return nil, nil, err
	}
	return r, m.picker, nil
}

// merge is a topic's messages, as they were stored.
type merge struct {
	rs         *Records
	lanes      []lane
	heads      []head // a heap
	windowSize int64
	picker     *Picker
}

// lane is what is left of one queue.
type lane struct {
	q           *state.Queue
	offset, end int64
	window      []consumequeue.Entry // from offset on
	memory      []consumequeue.Entry
}

// head is a lane's next message. The heap has these, and so is small enough for the cache.
type head struct {
	logOffset int64
	lane      int
}

func (m *merge) begin(since int64) (err error) {
	const allWindows = 256 << 10 // entries
	m.windowSize = int64(min(max(allWindows/max(len(m.lanes), 1), 16), windowEntries))
	for i := range m.lanes {
		l := &m.lanes[i]
		if since > math.MinInt64 {
			if l.offset, err = m.rs.OffsetAt(l.q, since); err != nil {
				return err
			}
		}
		if err := m.lookUp(l); err != nil {
			return err
		}
		if len(l.window) > 0 {
			m.heads = append(m.heads, head{l.window[0].LogOffset, i})
		}
	}
	slices.SortFunc(m.heads, func(a, b head) int { return cmp.Compare(a.logOffset, b.logOffset) })
	return nil
}

// lookUp leaves the window empty at the lane's end.
func (m *merge) lookUp(l *lane) error {
	for len(l.window) == 0 {
		l.offset = l.q.Gaps().Skip(l.offset)
		if first := l.q.First.Load(); l.offset < min(first, l.end) {
			if err := m.overtaken(&place{q: l.q, offset: l.offset}); err != nil {
				return err
			}
			l.offset = first
			continue
		}
		if l.offset >= l.end {
			return nil
		}
		size := int(min(l.end-l.offset, m.windowSize))
		l.memory = slices.Grow(l.memory[:0], size)[:size]
		n, err := m.rs.fillWindow(l.q, l.memory, l.offset)
		if err != nil {
			return err
		}
		l.window = l.memory[:n]
	}
	return nil
}

func (m *merge) next(at *place) (bool, error) {
	if len(m.heads) == 0 {
		return false, nil
	}
	l := &m.lanes[m.heads[0].lane]
	*at = place{l.q, l.offset, l.window[0]}
	l.offset, l.window = l.offset+1, l.window[1:]
	if err := m.lookUp(l); err != nil {
		return true, err
	}
	if len(l.window) > 0 {
		m.sink(head{l.window[0].LogOffset, m.heads[0].lane})
		return true, nil
	}
	last := m.heads[len(m.heads)-1]
	m.heads = m.heads[:len(m.heads)-1]
	if len(m.heads) > 0 {
		m.sink(last)
	}
	return true, nil
}

// overtaken is an error once the loop has begun. Until then, it begins wherever the queues do.
func (m *merge) overtaken(at *place) error {
	if !m.picker.foundAny {
		return nil
	}
	return at.q.OutOfRange(at.offset, at.q.First.Load(), at.q.Visible.Load())
}

// sink puts a head in the heap, instead of the first.
func (m *merge) sink(h head) {
	heads, i := m.heads, 0
	for child := 1; child < len(heads); child = 2*i + 1 {
		if child+1 < len(heads) && heads[child+1].logOffset < heads[child].logOffset {
			child++
		}
		if h.logOffset <= heads[child].logOffset {
			break
		}
		heads[i], i = heads[child], child
	}
	heads[i] = h
}
