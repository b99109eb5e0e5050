package engine

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/state"
)

// maxGroup leaves room in a topic's name for RocketMQ's longest prefix.
const maxGroup = 127 - len(prop.RetryPrefix)

// CheckGroup returns ErrInvalid, with the rule, unless a group may have this name.
func CheckGroup(group string) error {
	if len(group) > maxGroup || codec.CheckTopic(group) != nil || state.Hidden(group) {
		return fmt.Errorf("%w: group %.140q must be 1 to %d letters, digits and \"%%|_-\", with dots only inside, and not begin with %s",
			errs.ErrInvalid, group, maxGroup, state.System)
	}
	return nil
}

// CheckSubscription returns why a group cannot consume a topic, or nil.
func (e *Engine) CheckSubscription(group, topic string) error {
	if _, err := e.Queue(topic, 0); err == nil { // a broker's may have a name that no new one could
		return cmp.Or(CheckGroup(group), e.CheckWritable())
	}
	return cmp.Or(CheckGroup(group), codec.CheckTopic(topic), checkUserTopic(topic), e.CheckWritable())
}

// CommitOffset adds a move of a group's cursor to the draft.
func (d *Draft) CommitOffset(group, topic string, id int, next int64) error {
	e := d.e
	inRange := func() error {
		q, err := e.userQueue(topic, id)
		if err == nil && (next < q.First.Load() || next > q.Next) {
			err = outOfRange(q, next, q.First.Load(), q.Next)
		}
		return err
	}
	if err := CheckGroup(group); err != nil {
		return err
	}
	e.mu.Lock()
	if q := e.state.Queue(topic, id); q != nil && next == Oldest {
		next = q.First.Load()
	} else if q != nil && next == Newest {
		next = q.Next
	}
	err := inRange()
	e.mu.Unlock()
	if err != nil {
		return err
	}
	return d.Op(&state.Commit{Group: group, Queue: state.Ref{Topic: topic, ID: id}, Next: next}, inRange)
}

// CommittedOffset returns a group's cursor.
func (e *Engine) CommittedOffset(group, topic string, id int) (int64, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := cmp.Or(e.checkOpen(), CheckGroup(group)); err != nil {
		return 0, err
	}
	if _, err := e.userQueue(topic, id); err != nil {
		return 0, err
	}
	if c := e.state.Subscriptions[topic][group][id]; c != nil && c.Set {
		return c.Next, nil
	}
	return 0, fmt.Errorf("%w: group %q has committed no offset in %s/%d", errs.ErrNotFound, group, topic, id)
}

// Groups returns the names of the groups, sorted.
func (e *Engine) Groups() ([]string, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := e.checkOpen(); err != nil {
		return nil, err
	}
	return e.groups(), nil
}

func (e *Engine) groups() []string {
	names := map[string]bool{}
	for _, groups := range e.state.Subscriptions {
		for group := range groups {
			names[group] = true
		}
	}
	for _, t := range e.state.Topics {
		if t.Owner.Group != "" {
			names[t.Owner.Group] = true
		}
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(names)), state.Hidden)
}

// DeleteGroup deletes a group's offsets and retries, unless refuse objects.
func (e *Engine) DeleteGroup(ctx context.Context, group string, refuse Check) error {
	if len(group) > 2*maxGroup { // a broker's groups may be longer than ours
		return CheckGroup(group)
	}
	return e.Do(ctx, &state.DeleteGroup{Group: group}, func() error {
		if !slices.Contains(e.groups(), group) {
			return cmp.Or(CheckGroup(group), fmt.Errorf("%w: group %q", errs.ErrNotFound, group))
		}
		return refuse()
	}, true)
}

// Subscribe makes a group hold back a topic, if it does not yet.
func (e *Engine) Subscribe(ctx context.Context, owner state.Owner, newest bool) error {
	return e.Do(ctx, &state.Subscribe{Group: owner.Group, Topic: owner.Topic, Newest: newest}, func() error {
		if e.state.Subscriptions[owner.Topic][owner.Group] != nil {
			return ErrSkip
		}
		return nil
	}, false)
}

// Source is a queue that a group consumes, and its cursor there.
type Source struct {
	Group  string
	Queue  *state.Queue
	Cursor *state.Cursor
}

// Sources returns the queues of a topic and of the group's retries, and a channel
// that is closed when they may have changed. Subscribed is false if the topic has
// been deleted since Subscribe.
func (e *Engine) Sources(owner state.Owner) (sources []Source, subscribed bool, changed <-chan struct{}) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.state.Subscriptions[owner.Topic][owner.Group] == nil {
		return nil, false, nil
	}
	for _, name := range []string{owner.Topic, owner.RetryTopic()} {
		if t := e.state.Topics[name]; t != nil {
			for _, q := range t.Queues {
				sources = append(sources, Source{owner.Group, q, e.state.Cursor(owner.Group, q)})
			}
		}
	}
	if e.topicsChanged == nil {
		e.topicsChanged = make(chan struct{})
	}
	return sources, true, e.topicsChanged
}

// Position is a cursor at one moment.
type Position struct {
	Epoch, Next int64
	Done        state.Ranges
	Stall       state.Stall
}

// Position returns where a group stands.
func (e *Engine) Position(s Source) Position {
	e.mu.Lock()
	defer e.mu.Unlock()
	return Position{s.Cursor.Epoch.Load(), s.Cursor.Position(s.Queue), slices.Clone(s.Cursor.Done), s.Cursor.Stall}
}

// Current returns a check that skips its item if the cursor has been moved since
// epoch, or the queue deleted.
func (s Source) Current(epoch int64) Check {
	return func() error {
		if s.Queue.Topic.Deleted.Load() || s.Cursor.Epoch.Load() != epoch {
			return ErrSkip
		}
		return nil
	}
}

// Ack returns the op that says that the group has finished some offsets.
func (s Source) Ack(done ...state.Range) *state.Ack {
	return &state.Ack{Group: s.Group, Queue: s.Queue.Ref(), Done: done}
}

// NoteOvertaken reports that retention dropped messages before a group read them.
func (e *Engine) NoteOvertaken(s Source, missed state.Range) {
	e.cfg.Logger.Warn("retention dropped messages before a group consumed them",
		"group", s.Group, "topic", s.Queue.Topic.Name, "queue", s.Queue.ID, "from", missed.From, "to", missed.To)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.counters.Overtaken += missed.To - missed.From
}
