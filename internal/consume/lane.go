package consume

import (
	"slices"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/delivery"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/state"
)

// lane is a session's place in one queue. Its fields are guarded by session.mu,
// except that the worker who is fetching has reader and buffer to itself.
type lane struct {
	delivery.Source
	s       *session
	reader  *reader.Reader
	watcher state.Watcher
	alarm   *time.Timer // ends a rest
	aside   aside

	buffer   buffer
	epoch    int64 // of the cursor, when the lane last looked
	finished state.Ranges
	stall    state.Stall
	restTo   int64 // Unix milliseconds
	hands    int   // that it has filled, and that are yet to be emptied
	activity state.Activity
	// Offsets below readTo may be finished or in hand, if they are read again.
	readTo int64

	place place
	// stale says that the lane must start again from the group's cursor.
	stale bool
	// again says that the lane was offered while a worker was fetching for it.
	again bool

	queued, parked, fetching, watching, dirty, retired bool
}

// buffer is records that are read and not yet handed out, from head on.
type buffer struct {
	records []codec.Record
	offsets []int64 // each record's in the lane's queue
	spans   []state.Range
	head    int
}

func (b *buffer) len() int { return len(b.records) - b.head }

func (b *buffer) next() *codec.Record { return &b.records[b.head] }

// dropHanded lets go of the records before head.
func (b *buffer) dropHanded() {
	b.records = slices.Delete(b.records, 0, b.head)
	b.spans = slices.Delete(b.spans, 0, b.head)
	b.head = 0
}

func (s *session) newLane(source delivery.Source) *lane {
	tags := s.Tags
	if source.HoldsRetries() {
		tags = nil // a retry was wanted when it was first delivered
	}
	l := &lane{Source: source, s: s, reader: s.records.Reader(source.Queue, 0, tags), stale: true, epoch: -1, place: place{idle: true}}
	l.reader.ReadsAhead = true
	l.watcher.Wake = func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		l.watching = false
		s.offer(l)
	}
	return l
}

// retire ends the lane's use, apart from a fetch that is under way.
func (l *lane) retire() {
	l.retired = true
	for _, timer := range []*time.Timer{l.alarm, l.aside.reread} {
		if timer != nil {
			timer.Stop()
		}
	}
	if !l.fetching {
		l.reader.Release()
	}
}

// moved reports whether the lane's place is no longer the group's.
func (l *lane) moved() bool { return l.stale || !l.isCurrent() }

// isCurrent reports whether what the lane has finished still counts.
func (l *lane) isCurrent() bool { return l.epoch == l.Cursor.Epoch.Load() }

// isResting reports whether the lane waits for a retry in place, or for a full disk.
func (l *lane) isResting() bool {
	if l.restTo > 0 && time.Now().UnixMilli() >= l.restTo {
		l.restTo = 0
	}
	return l.restTo > 0
}

func (s *session) setAlarm(l *lane) {
	l.place.idle = true
	wait := time.Until(time.UnixMilli(l.restTo))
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

// inHand returns the offsets whose deliveries have not ended, or are still being settled.
func (l *lane) inHand() (offsets state.Ranges) {
	if l.hands == 0 {
		return nil
	}
	for h := range l.s.hands {
		if h.lane == l && h.epoch == l.epoch {
			for _, t := range h.tickets[h.ended:] {
				offsets.Add(t.offsets)
			}
		}
	}
	return offsets
}

// Activity implements state.Consumer.
func (l *lane) Activity() state.Activity {
	l.s.mu.Lock()
	defer l.s.mu.Unlock()
	return l.activity
}

// Skip implements state.Consumer.
func (l *lane) Skip(offset int64) int64 {
	l.s.mu.Lock()
	defer l.s.mu.Unlock()
	if !l.isCurrent() {
		return offset
	}
	return l.finished.Skip(offset)
}

// Passed implements state.Consumer.
func (l *lane) Passed(next int64) {
	l.endDeliveries(func(h *hand) {
		n := h.ended
		for n < len(h.tickets) && h.tickets[n].offsets.To <= next {
			n++
		}
		h.cutShort = n == len(h.tickets)
		h.endUpTo(n)
	})
}

// Rewound implements state.Consumer.
func (l *lane) Rewound() { l.endDeliveries((*hand).abandon) }

// endDeliveries follows a move of the cursor.
func (l *lane) endDeliveries(end func(*hand)) {
	s := l.s
	s.mu.Lock()
	defer s.mu.Unlock()
	for h := range s.hands {
		if h.lane == l && h.isOpen() {
			end(h)
		}
	}
	l.stale, l.restTo = true, 0
	s.offer(l)
}
