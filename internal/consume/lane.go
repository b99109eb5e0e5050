package consume

import (
	"errors"
	"slices"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/delivery"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/state"
)

// maxPrefetch bounds the bytes that a session's lanes read ahead, together.
const maxPrefetch = 8 << 20

// lane is a session's place in one queue. Its fields are guarded by session.mu,
// except that the worker who is fetching has reader and buffer to itself.
type lane struct {
	delivery.Source
	reader  *reader.Reader
	watcher state.Watcher
	alarm   *time.Timer // ends a pause

	buffer   buffer
	epoch    int64 // of the cursor, when the lane last looked
	finished state.Ranges
	stall    state.Stall
	pausedTo int64 // Unix milliseconds
	inFlight int   // deliveries
	// Offsets below readTo may be finished or in flight, if they are read again.
	readTo int64

	after *lane // in the ready list
	// stale says that the lane must start again from the group's cursor.
	stale bool
	// again says that the lane was offered while a worker was fetching for it.
	again bool

	queued, fetching, watching, dirty, retired bool
}

// buffer is records that are read and not yet handed out, from head on.
type buffer struct {
	records []codec.Record
	offsets []int64 // each record's in the lane's queue
	spans   []state.Range
	head    int
}

func (b *buffer) len() int { return len(b.records) - b.head }

// dropHanded lets go of the records before head.
func (b *buffer) dropHanded() {
	b.records = slices.Delete(b.records, 0, b.head)
	b.spans = slices.Delete(b.spans, 0, b.head)
	b.head = 0
}

func (s *session) newLane(source delivery.Source) *lane {
	tags := s.tags
	if state.Hidden(source.Queue.Topic.Name) {
		tags = nil // a retry was wanted when it was first delivered
	}
	l := &lane{Source: source, reader: s.records.Reader(source.Queue, 0, tags), stale: true, epoch: -1}
	l.watcher.Wake = func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		l.watching = false
		s.offer(l)
	}
	return l
}

// moved reports whether the lane's place is no longer the group's.
func (l *lane) moved() bool { return l.stale || l.epoch != l.Cursor.Epoch.Load() }

func (l *lane) needsFetch(want int) bool {
	n := l.buffer.len()
	return !l.retired && (n == 0 || l.moved() || n < want && l.reader.More())
}

// fetch reads until the lane has want records or there are no more. If it has
// none it arranges to be offered again. It unlocks s.mu while it works.
func (s *session) fetch(l *lane, want int) (err error) {
	l.fetching, l.again = true, false
	defer func() { l.fetching = false }()
	if l.moved() {
		s.restart(l)
	}
	l.buffer.dropHanded()
	paused := l.pausedTo > 0 && time.Now().UnixMilli() < l.pausedTo
	// A filter may pass over any amount, so other lanes get a turn now and then.
	for tries := 0; !paused && err == nil && l.buffer.len() < want && l.reader.More() && tries < 16+want; tries++ {
		err = s.readChunk(l)
	}
	switch {
	case l.Queue.Topic.Deleted.Load():
		l.retired = true
		return nil
	case l.buffer.len() > 0:
		return nil // any error will come again, after these
	case err != nil:
		return err
	}
	if paused {
		s.setAlarm(l)
	} else {
		l.pausedTo = 0
	}
	if !l.watching {
		s.watch(l, paused)
	}
	l.again = l.again || !l.watching || !paused && l.reader.More()
	return nil
}

// watch has the lane offered when its queue changes, unless it has already. It unlocks
// s.mu meanwhile, and so may be woken before it returns.
func (s *session) watch(l *lane, paused bool) {
	epoch := l.epoch
	changed := func() bool { return s.ctx.Err() != nil || l.Cursor.Epoch.Load() != epoch || !paused && l.reader.More() }
	l.watching = true
	s.mu.Unlock()
	watching := s.j.Watch(l.Queue, &l.watcher, changed)
	s.mu.Lock()
	l.watching = l.watching && watching
}

// restart takes up from the group's cursor. What the lane has finished still
// counts, unless the cursor was moved under it.
func (s *session) restart(l *lane) {
	l.stale = false
	l.buffer.head = len(l.buffer.records)
	s.mu.Unlock()
	at := s.office.Position(l.Source)
	s.mu.Lock()
	if at.Epoch != l.epoch {
		l.epoch = at.Epoch
		l.finished, l.readTo, l.pausedTo = nil, 0, 0
	}
	l.finished.Add(state.Range{To: at.Next})
	for _, r := range at.Done {
		l.finished.Add(r)
	}
	if n := len(l.finished); n > 0 {
		l.readTo = max(l.readTo, l.finished[n-1].To)
	}
	l.reader.Next = l.finished.Skip(0)
	l.stall = at.Stall
	if l.reader.Next < at.Stall.To {
		l.pausedTo = max(l.pausedTo, at.Stall.Due)
	}
}

func (s *session) setAlarm(l *lane) {
	wait := time.Until(time.UnixMilli(l.pausedTo))
	if l.alarm != nil {
		l.alarm.Reset(wait)
		return
	}
	l.alarm = time.AfterFunc(wait, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.offer(l)
	})
}

// readChunk adds a chunk to the buffer. It unlocks s.mu while it reads.
func (s *session) readChunk(l *lane) (err error) {
	b, from := &l.buffer, l.reader.Next
	size := min(reader.ScanSize, maxPrefetch/max(len(s.lanes), 1))
	s.mu.Unlock()
	b.offsets = b.offsets[:0]
	b.records, err = l.reader.Fill(b.records, &b.offsets, size)
	if first := l.Queue.First.Load(); errors.Is(err, errs.ErrOutOfRange) && from < first {
		s.office.NoteOvertaken(l.Source, state.Range{From: from, To: first})
		l.reader.Next, err = first, nil
	}
	s.mu.Lock()
	s.admit(l, from)
	return err
}

// admit keeps those of the records just read, from an offset on, that are to be delivered.
// Each one's span takes in the offsets before it that the filter passed over, which are
// finished when it is.
func (s *session) admit(l *lane, from int64) {
	b := &l.buffer
	kept := len(b.records) - len(b.offsets)
	fresh := b.records[kept:]
	for i, offset := range b.offsets {
		span := state.Range{From: from, To: offset + 1}
		from = span.To
		if offset < l.readTo && (l.finished.Contains(offset) || s.isInFlight(l, offset)) {
			s.finish(l, state.Range{From: span.From, To: offset})
			continue
		}
		if l.stall.From <= offset && offset < l.stall.To {
			fresh[i].Retries = l.stall.Retries
		}
		if &b.records[kept] != &fresh[i] {
			b.records[kept] = fresh[i]
		}
		b.spans = append(b.spans, span)
		kept++
	}
	b.records = b.records[:kept]
	s.finish(l, state.Range{From: from, To: l.reader.Next})
	l.readTo = max(l.readTo, l.reader.Next)
}

func (s *session) isInFlight(l *lane, offset int64) bool {
	for w := range s.workers {
		if w.lane == l && w.epoch == l.epoch && slices.ContainsFunc(w.tickets, func(t ticket) bool { return t.offsets.To == offset+1 }) {
			return true
		}
	}
	return false
}
