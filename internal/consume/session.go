package consume

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/millrace/millrace/internal/delivery"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/state"
)

const (
	// commitDelay gathers progress into few records. It is also about how much
	// work is done again after the process is killed.
	commitDelay = 50 * time.Millisecond
	// fullDelay is how long to wait before trying a full disk again.
	fullDelay = time.Second
	// rangesPerOp keeps an Ack within the smallest segment.
	rangesPerOp = 32
)

// session is a group at work on a topic.
type session struct {
	rooms
	owner   state.Owner
	tags    []string
	ordered bool
	calls   int // guarded by Manager.mu

	ctx  context.Context // its cause ends every call
	stop context.CancelCauseFunc
	done chan struct{}

	flushMu sync.Mutex // so that a flush returns only when earlier ones have

	mu          sync.Mutex
	work        sync.Cond // a lane is ready, or a call has ended
	lanes       map[*state.Queue]*lane
	ready, last *lane // the ends of the list of lanes that are worth a look
	workers     map[*worker]struct{}
	dirty       []*lane // with progress to commit
	commitTimer *time.Timer
}

func startSession(ctx context.Context, r rooms, c Call) *session {
	s := &session{
		rooms: r, owner: c.Owner, tags: c.Tags, ordered: c.Ordered, done: make(chan struct{}),
		lanes: map[*state.Queue]*lane{}, workers: map[*worker]struct{}{}, commitTimer: time.NewTimer(commitDelay),
	}
	s.work.L = &s.mu
	s.commitTimer.Stop()
	s.ctx, s.stop = context.WithCancelCause(ctx)
	go func() {
		defer close(s.done)
		s.stop(s.run(c.FromNewest))
		s.commitTimer.Stop()
		s.setLanes(nil)
	}()
	return s
}

// run follows the topic's queues as they come and go, and commits progress.
func (s *session) run(fromNewest bool) error {
	changed, stop := s.office.WatchSources(s.owner)
	defer stop()
	if err := s.office.Subscribe(s.ctx, s.owner, fromNewest); err != nil {
		return err
	}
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

// serve runs a call's workers, and returns why they have ended.
func (s *session) serve(ctx context.Context, c *Call) error {
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	unlink := context.AfterFunc(s.ctx, func() { stop(context.Cause(s.ctx)) })
	defer unlink()
	stayAsleep := context.AfterFunc(running, s.wakeAll)
	defer stayAsleep()
	var workers sync.WaitGroup
	for range c.Workers {
		w := &worker{s: s, call: c, ctx: running, stop: stop}
		workers.Go(w.run)
	}
	workers.Wait()
	return context.Cause(running)
}

func (s *session) commitUntil(changed <-chan struct{}) error {
	for {
		select {
		case <-changed:
			return nil
		case <-s.ctx.Done():
			return errs.ErrClosed
		case <-s.commitTimer.C:
			err := s.flush(false)
			if errs.IsFull(err) {
				s.commitTimer.Reset(fullDelay)
			} else if err != nil {
				return err
			}
		}
	}
}

func (s *session) setLanes(sources []delivery.Source) {
	s.mu.Lock()
	old := s.lanes
	s.lanes = make(map[*state.Queue]*lane, len(sources))
	for _, source := range sources {
		l := old[source.Queue]
		delete(old, source.Queue)
		if l == nil {
			l = s.newLane(source)
			s.offer(l)
		}
		s.lanes[source.Queue] = l
	}
	for _, l := range old {
		l.retired = true
		if l.alarm != nil {
			l.alarm.Stop()
		}
	}
	s.mu.Unlock()
	for _, l := range old {
		s.j.Unwatch(l.Queue, &l.watcher)
	}
}

// offer puts a lane in line for a worker, unless one cannot use it now.
func (s *session) offer(l *lane) {
	l.again = true
	if l.queued || l.fetching || l.retired || s.ordered && l.inFlight > 0 {
		return
	}
	l.queued = true
	if s.ready == nil {
		s.ready = l
	} else {
		s.last.after = l
	}
	s.last = l
	s.work.Signal()
}

func (s *session) nextReady() *lane {
	l := s.ready
	s.ready = l.after
	l.after, l.queued = nil, false
	return l
}

func (s *session) wakeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.work.Broadcast()
}

// finish notes progress, to be committed soon.
func (s *session) finish(l *lane, offsets state.Range) {
	if offsets.From >= offsets.To {
		return
	}
	l.finished.Add(offsets)
	if len(s.dirty) == 0 {
		s.commitTimer.Reset(commitDelay)
	}
	s.markDirty(l)
}

func (s *session) markDirty(l *lane) {
	if !l.dirty {
		l.dirty = true
		s.dirty = append(s.dirty, l)
	}
}

// flush commits the progress so far.
func (s *session) flush(durably bool) error {
	s.flushMu.Lock()
	defer s.flushMu.Unlock()
	type progress struct {
		epoch    int64
		finished state.Ranges
	}
	s.mu.Lock()
	lanes, all := s.dirty, make([]progress, len(s.dirty))
	for i, l := range lanes {
		all[i] = progress{l.epoch, slices.Clone(l.finished)}
		l.dirty = false
	}
	s.dirty = nil
	s.mu.Unlock()

	ops := s.j.Ops(context.Background())
	for i, l := range lanes {
		for ranges := range slices.Chunk(all[i].finished, rangesPerOp) {
			ops.Add(l.Ack(ranges...), l.Current(all[i].epoch))
		}
	}
	err := ops.Finish(durably)
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, l := range lanes {
			s.markDirty(l)
		}
	}
	return err
}

// ackInFlight returns the op that finishes a delivery up to one of its messages,
// or nil if no handler has that message.
func (s *session) ackInFlight(queue int, offset int64) (*state.Ack, journal.Check) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for w := range s.workers {
		i := slices.IndexFunc(w.tickets, func(t ticket) bool { return t.queue == queue && t.offset == offset })
		if i < 0 {
			continue
		}
		var done state.Ranges
		if w.epoch == w.lane.epoch && len(w.lane.finished) <= rangesPerOp {
			done = slices.Clone(w.lane.finished) // so that the cursor is up to date at once
		}
		for _, t := range w.tickets[:i+1] {
			done.Add(t.offsets)
		}
		return w.lane.Ack(done...), w.lane.Current(w.epoch)
	}
	return nil, nil
}
