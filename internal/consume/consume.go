// Package consume runs consumer groups: it hands a topic's messages to handlers,
// and logs what they finish.
//
// All the calls that consume one topic for one group share a session. A session
// has a lane for each queue, and the calls' workers take from whichever lane is
// ready. So there is no assignment of queues to rebalance.
//
// The journal's append lock is taken before any lock here, so none of these may be
// held across a call to another room.
package consume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/delivery"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/state"
)

// Call is one call's subscription, with its defaults filled in. It has one of the
// two handlers.
type Call struct {
	state.Owner
	Tags                           []string // sorted, with no repeats
	Ordered, FromNewest            bool
	Workers, MaxRetries, BatchSize int
	Backoff                        func(retry int) time.Duration

	Handle      func(context.Context, codec.Record) error
	HandleBatch func(context.Context, []codec.Record) error
}

// rooms is what consumers work with.
type rooms struct {
	j       *journal.Journal
	records *reader.Records
	office  *delivery.Office
}

// Manager has a store's sessions.
type Manager struct {
	rooms
	ctx   context.Context // ends at Close
	close context.CancelFunc

	mu       sync.Mutex
	sessions map[state.Owner]*session
	topics   map[string]map[string]struct{} // that each group has a session for
}

// NewManager returns the Manager of a store.
func NewManager(j *journal.Journal, records *reader.Records, office *delivery.Office) *Manager {
	m := &Manager{rooms: rooms{j, records, office}, sessions: map[state.Owner]*session{}, topics: map[string]map[string]struct{}{}}
	m.ctx, m.close = context.WithCancel(context.Background())
	return m
}

// Run consumes until ctx ends, the store closes or something cannot be read or
// written. It returns once its handlers have, and their progress is committed.
func (m *Manager) Run(ctx context.Context, c Call) error {
	if err := cmp.Or(m.office.CheckSubscription(c.Group, c.Topic), ctx.Err()); err != nil {
		return err
	}
	s, err := m.join(c)
	if err != nil {
		return err
	}
	defer m.leave(s)

	ended := s.serve(ctx, &c)
	if m.ctx.Err() != nil {
		return cmp.Or(ctx.Err(), errs.ErrClosed)
	}
	ended = cmp.Or(ctx.Err(), ended)
	flushErr := cmp.Or(s.flush(true), m.j.SaveUnlogged(context.Background()))
	if flushErr == nil || errors.Is(flushErr, errs.ErrClosed) || errors.Is(ended, flushErr) {
		return ended
	}
	return errors.Join(ended, flushErr)
}

func (m *Manager) join(c Call) (*session, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.sessions[c.Owner]
	if s == nil {
		s = startSession(m.ctx, m.rooms, c)
		m.add(s)
	}
	if s.ordered != c.Ordered || !slices.Equal(s.tags, c.Tags) {
		return nil, fmt.Errorf("%w: group %q is already consuming %q with Tags %q and Ordered %v", errs.ErrInvalid, c.Group, c.Topic, s.tags, s.ordered)
	}
	s.calls++
	return s, nil
}

func (m *Manager) leave(s *session) {
	m.mu.Lock()
	s.calls--
	last := s.calls == 0
	if last {
		m.remove(s)
	}
	m.mu.Unlock()
	if last {
		s.stop(errs.ErrClosed)
		<-s.done
	}
}

func (m *Manager) add(s *session) {
	m.sessions[s.owner] = s
	if m.topics[s.owner.Group] == nil {
		m.topics[s.owner.Group] = map[string]struct{}{}
	}
	m.topics[s.owner.Group][s.owner.Topic] = struct{}{}
}

func (m *Manager) remove(s *session) {
	delete(m.sessions, s.owner)
	delete(m.topics[s.owner.Group], s.owner.Topic)
	if len(m.topics[s.owner.Group]) == 0 {
		delete(m.topics, s.owner.Group)
	}
}

// CheckIdle returns ErrInvalid while a group is consuming.
func (m *Manager) CheckIdle(group string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for topic := range m.topics[group] {
		return fmt.Errorf("%w: group %q is consuming %q", errs.ErrInvalid, group, topic)
	}
	return nil
}

// CommitOffset adds a group's commit to a draft. A commit just past a message
// that a handler has in hand finishes that delivery, and leaves the cursor to
// pass it in its turn: other workers may be further behind or ahead.
func (m *Manager) CommitOffset(d *journal.Draft, group string, queue state.Ref, next int64) error {
	m.mu.Lock()
	s := m.sessions[state.Owner{Group: group, Topic: queue.Topic}]
	m.mu.Unlock()
	if s != nil {
		if ack, check := s.ackInFlight(queue.ID, next-1); ack != nil {
			return d.Op(ack, check)
		}
	}
	return m.office.CommitOffset(d, group, queue, next)
}

// Close ends every call and commits what has been finished. It does not wait for
// handlers, one of which may be its caller.
func (m *Manager) Close() (err error) {
	m.mu.Lock()
	m.close() // under the lock, or a session could end before it is listed
	sessions := slices.Collect(maps.Values(m.sessions))
	m.mu.Unlock()
	for _, s := range sessions {
		err = cmp.Or(err, s.flush(false))
	}
	return err
}
