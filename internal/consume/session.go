package consume

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/millrace/millrace/internal/delivery"
	"github.com/millrace/millrace/internal/state"
)

const (
	// watchedAfterDeath is how many hands of a session the guard notes, after the process has
	// died. That is more than can be filled between two commits, so the killer is among them.
	watchedAfterDeath = 1 << 18
	// The first of them are committed before they count as survived, since a handler may
	// return while the process is dying.
	carefulAfterDeath = 1 << 12
)

// session is a group at work on a topic.
type session struct {
	rooms
	Terms
	owner state.Owner
	calls int // guarded by Manager.mu

	ctx           context.Context // its cause ends every call
	stop          context.CancelCauseFunc
	started, done chan struct{}

	flushMu sync.Mutex // so that a flush returns only when earlier ones have

	lobby       sync.Mutex // where workers queue for mu
	mu          sync.Mutex
	work        sync.Cond // a lane is ready, or a call has ended
	lanes       map[*state.Queue]*lane
	line        line
	turns       turns
	hands       map[*hand]struct{}
	paused      bool
	toWatch     int     // hands
	dirty       []*lane // with progress to commit
	commitTimer *time.Timer
}

func startSession(ctx context.Context, r rooms, c *Call) *session {
	s := &session{
		rooms: r, Terms: c.Terms, owner: c.Owner, started: make(chan struct{}), done: make(chan struct{}),
		line: line{weights: c.Weights}, hands: map[*hand]struct{}{}, commitTimer: time.NewTimer(commitDelay),
	}
	s.work.L = &s.mu
	s.commitTimer.Stop()
	s.ctx, s.stop = context.WithCancelCause(ctx)
	go func() {
		defer close(s.done)
		defer s.guard.End(s.owner.Group, s.owner.Topic)
		s.stop(s.run(s.guard.Begin(s.owner.Group, s.owner.Topic), c.FromNewest))
		s.commitTimer.Stop()
		s.setLanes(nil)
	}()
	return s
}

// run follows the topic's queues as they come and go, and commits progress.
func (s *session) run(wary, fromNewest bool) error {
	if wary {
		s.toWatch = watchedAfterDeath // there is no lane yet, so nobody looks
	}
	changed, stop := s.office.WatchSources(s.owner)
	defer stop()
	if err := s.office.Subscribe(s.ctx, s.owner, fromNewest); err != nil {
		return err
	}
	s.j.View(func(st *state.State) { s.setPaused(st.Paused(s.owner.Group)) })
	close(s.started)
	for {
		sources, subscribed := s.office.Sources(s.owner)
		s.setLanes(sources)
		var err error
		if subscribed {
			err = s.commitUntil(changed)
		} else { // the topic was deleted, and may come again
			err = s.office.Subscribe(s.ctx, s.owner, false)
		}
		if err != nil {
			return err
		}
	}
}

// link returns a context for a call, which also ends with the session. Its end wakes those
// who wait for work.
func (s *session) link(ctx context.Context) (_ context.Context, stop context.CancelCauseFunc, unlink func()) {
	ctx, stop = context.WithCancelCause(ctx)
	stopFollowing := context.AfterFunc(s.ctx, func() { stop(context.Cause(s.ctx)) })
	stayAsleep := context.AfterFunc(ctx, s.wakeAll)
	return ctx, stop, func() {
		stayAsleep()
		stopFollowing()
		stop(nil)
	}
}

func (s *session) wakeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.work.Broadcast()
}

// setPaused is called under the append lock, and so in the order of the ops.
func (s *session) setPaused(paused bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.paused && !paused {
		s.work.Broadcast()
	}
	s.paused = paused
}

// setLanes is called by the session's goroutine alone, which so may read s.lanes unlocked.
func (s *session) setLanes(sources []delivery.Source) {
	lanes := make(map[*state.Queue]*lane, len(sources))
	var added, removed []*lane
	for _, source := range sources {
		l := s.lanes[source.Queue]
		if l == nil {
			l = s.newLane(source)
			added = append(added, l)
		}
		lanes[source.Queue] = l
	}
	for q, l := range s.lanes {
		if lanes[q] == nil {
			removed = append(removed, l)
		}
	}
	s.j.Walk(func(_ *state.State, spend func(int)) {
		for _, l := range added {
			if s.ctx.Err() == nil { // else the next session may have begun
				l.Cursor.SetConsumer(l)
			}
			spend(1)
		}
	})
	s.replaceLanes(lanes, added, removed)
	s.j.Walk(func(_ *state.State, spend func(int)) {
		for _, l := range removed {
			if l.Cursor.Consumer == l {
				l.Cursor.SetConsumer(nil)
			}
			spend(1)
		}
	})
	for _, l := range removed {
		s.j.Unwatch(l.Queue, &l.watcher)
	}
}

func (s *session) replaceLanes(lanes map[*state.Queue]*lane, added, removed []*lane) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lanes = lanes
	for _, l := range removed {
		l.retire()
	}
	for h := range s.hands {
		if h.isOpen() && h.lane.retired {
			h.abandon()
		}
	}
	if s.Ordered {
		s.turns.setLanes(lanes)
		s.reofferParked()
	}
	for _, l := range added {
		s.offer(l)
	}
}

// offer puts a lane in line for a worker, unless one cannot use it now.
func (s *session) offer(l *lane) {
	l.again = true
	if l.queued || l.fetching || l.retired || s.Ordered && l.hands > 0 {
		return
	}
	s.line.push(l)
	s.work.Signal()
}

// take fills a hand, or returns why it cannot. It is called, and returns, with s.mu held.
// The context comes from link.
func (s *session) take(ctx context.Context, h *hand) error {
	for ctx.Err() == nil && s.ctx.Err() == nil {
		if s.paused || !s.line.isReady() {
			h.forget()
			s.work.Wait()
			continue
		}
		l := s.line.pop()
		if l.needsFetch(h.call.BatchSize) {
			if err := s.fetch(l, h.call.BatchSize); err != nil {
				s.offer(l) // so that the group's other calls meet it too
				return err
			}
		}
		switch {
		case l.retired || l.Queue.Topic.Deleted.Load():
		case l.moved() || s.paused || ctx.Err() != nil:
			s.offer(l)
		case l.isResting():
			s.setAlarm(l)
		case l.buffer.len() == 0 && l.again:
			l.place.pass += unitStride // or a filter that passes over much would starve the others
			s.offer(l)
		case l.buffer.len() == 0:
			l.place.idle = true
		case s.Ordered && s.turns.mustWait(l):
			s.turns.park(l)
		default:
			h.fill(l)
			s.offer(l)
			return nil
		}
	}
	s.work.Signal() // in case the last one was meant for somebody who stays
	return cmp.Or(context.Cause(ctx), context.Cause(s.ctx))
}
