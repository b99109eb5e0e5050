package consume

import (
	"errors"
	"strings"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/state"
)

// maxPrefetch bounds the bytes that a session's lanes read ahead, together.
const maxPrefetch = 8 << 20

func (l *lane) needsFetch(want int) bool {
	n := l.buffer.len()
	return !l.retired && (n == 0 || l.moved() || n < want && l.reader.More())
}

// fetch reads until the lane has want records or there are no more. If it has
// none it arranges to be offered again. It unlocks s.mu while it works.
func (s *session) fetch(l *lane, want int) (err error) {
	l.fetching, l.again = true, false
	s.line.beginFetch(l)
	defer s.endFetch(l)
	if l.moved() {
		s.restart(l)
	}
	l.buffer.dropHanded()
	// Retries are read even so, since the next says whose turn it is, and they never expire.
	if l.isResting() && !l.HoldsRetries() {
		l.again = true
		return nil
	}
	// A filter may pass over any amount, so other lanes get a turn now and then.
	for tries := 0; err == nil && l.buffer.len() < want && l.reader.More() && tries < 16+want; tries++ {
		err = s.readChunk(l)
	}
	switch {
	case l.Queue.Topic.Deleted.Load():
		return nil
	case l.buffer.len() > 0:
		return nil // any error will come again, after these
	case err != nil:
		return err
	}
	if !l.watching {
		s.watch(l)
	}
	l.again = l.again || !l.watching || l.reader.More()
	return nil
}

func (s *session) endFetch(l *lane) {
	l.fetching = false
	if l.retired || !l.reader.More() {
		l.reader.Release()
	}
	if s.line.endFetch(l) {
		s.work.Broadcast()
	}
	if l == s.turns.retries {
		s.reofferParked()
	}
}

// watch has the lane offered when its queue changes, unless it has already. It unlocks
// s.mu meanwhile, and so may be woken before it returns.
func (s *session) watch(l *lane) {
	l.watching = true
	s.mu.Unlock()
	watching := s.j.Watch(l.Queue, &l.watcher, func() bool { return s.ctx.Err() != nil || l.reader.More() })
	s.mu.Lock()
	l.watching = l.watching && watching
}

// restart takes up from the group's cursor. What the lane has finished still
// counts, unless the cursor was moved back under it.
func (s *session) restart(l *lane) {
	l.stale = false
	l.buffer.head = len(l.buffer.records)
	s.mu.Unlock()
	at := s.office.Position(l.Source)
	s.mu.Lock()
	if at.Epoch != l.epoch {
		l.epoch = at.Epoch
		l.finished, l.readTo = nil, 0
		l.aside.to, l.aside.resumeAt = 0, 0
	}
	l.finished.Add(state.Range{To: at.Next})
	for _, r := range at.Done {
		l.finished.Add(r)
	}
	if n := len(l.finished); n > 0 {
		l.readTo = max(l.readTo, l.finished[n-1].To)
	}
	l.reader.Next = l.finished.Skip(0)
	l.activity.HeldTo = l.reader.Next
	l.stall = at.Stall
	oldest := l.Queue.Gaps().Skip(max(l.reader.Next, l.Queue.First.Load()))
	l.reader.Next = max(l.reader.Next, l.aside.resumeAt)
	if oldest < at.Stall.To && !l.stale { // else the stall may have been passed meanwhile
		l.restTo = max(l.restTo, at.Stall.Due)
	}
}

// readChunk adds a chunk to the buffer. It unlocks s.mu while it reads.
func (s *session) readChunk(l *lane) (err error) {
	l.reader.Next = l.finished.Skip(l.reader.Next)
	b, from := &l.buffer, l.reader.Next
	size := min(reader.ScanSize, maxPrefetch/max(len(s.lanes), 1))
	s.mu.Unlock()
	b.offsets = b.offsets[:0]
	b.records, err = l.reader.Fill(b.records, &b.offsets, size)
	s.mu.Lock()
	s.admit(l, from)
	at, first := l.reader.Next, l.Queue.First.Load()
	switch {
	case errors.Is(err, errs.ErrOutOfRange) && at < first:
		err = s.writeOff(l, state.Range{From: at, To: first}, nil)
	case errors.Is(err, errs.ErrCorrupt) && l.HoldsRetries(): // no caller could move the group past it
		err = s.writeOff(l, state.Range{From: at, To: at + 1}, err)
	}
	l.activity.HeldTo = l.reader.Next
	return err
}

// writeOff moves past offsets that cannot be read. Those that were finished, or are in hand,
// are no loss. It unlocks s.mu meanwhile.
func (s *session) writeOff(l *lane, offsets state.Range, damage error) error {
	lost, epoch := l.finished.With(l.inHand()).Missing(offsets), l.epoch
	s.mu.Unlock()
	err := s.office.WriteOff(l.Source, epoch, lost, damage)
	s.mu.Lock()
	if err != nil {
		l.stale = true // some may have been
		return err
	}
	for _, r := range lost {
		l.finished.Add(r)
	}
	l.reader.Next = offsets.To
	return nil
}

// admit keeps those of the records just read, from an offset on, that are to be delivered.
// Each one's span takes in the offsets before it that were passed over, which are
// finished when it is.
func (s *session) admit(l *lane, from int64) {
	b := &l.buffer
	kept := len(b.records) - len(b.offsets)
	fresh := b.records[kept:]
	var inHand state.Ranges
	if from < l.readTo {
		inHand = l.inHand()
	}
	deadLetters := strings.HasPrefix(l.Queue.Topic.Name, prop.DeadLetterPrefix)
	for i, offset := range b.offsets {
		span := state.Range{From: from, To: offset + 1}
		from = span.To
		if offset < l.readTo && (l.finished.Contains(offset) || inHand.Contains(offset)) {
			s.finish(l, state.Range{From: span.From, To: offset})
			continue
		}
		if l.stall.From <= offset && offset < l.stall.To {
			fresh[i].Retries = l.stall.Retries
		} else if deadLetters {
			fresh[i].Retries = 0 // those were another group's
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
