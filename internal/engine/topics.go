package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// Do appends one op.
func (e *Engine) Do(ctx context.Context, op state.Op, check Check, wait bool) error {
	d := e.Draft()
	defer d.Release()
	if err := d.Op(op, check); err != nil {
		return err
	}
	return d.Commit(ctx, wait)
}

// commitWith commits the draft and then op, without waiting. They are one append,
// unless a segment is too small for both: then a crash between them repeats the
// draft's work, and loses nothing.
func (d *Draft) commitWith(ctx context.Context, op state.Op, check Check) error {
	err := d.Op(op, check)
	if errors.Is(err, errs.ErrTooLarge) && d.Len() > 0 {
		if err = d.Commit(ctx, false); err == nil {
			d.reset()
			err = d.Op(op, check)
		}
	}
	if err != nil {
		return err
	}
	return d.Commit(ctx, false)
}

// Ops appends ops that need not be stored together, in few appends.
type Ops struct {
	ctx context.Context
	d   *Draft
	err error
}

// Ops returns an empty Ops, which the caller must Finish.
func (e *Engine) Ops(ctx context.Context) *Ops { return &Ops{ctx: ctx, d: e.Draft()} }

// Add adds an op. Finish reports any error.
func (o *Ops) Add(op state.Op, check Check) {
	// Small appends get by on what the reserve can give.
	if o.err == nil && len(o.d.buf) >= min(16<<10, o.d.room()-2<<10) && o.d.Len() > 0 {
		o.err = o.d.Commit(o.ctx, false)
		o.d.reset()
	}
	if o.err == nil {
		o.err = o.d.Op(op, check)
	}
}

// Finish appends what is left.
func (o *Ops) Finish(wait bool) error {
	defer o.d.Release()
	if o.err != nil || o.d.Len() == 0 {
		return o.err
	}
	return o.d.Commit(o.ctx, wait)
}

// whileExists returns a check that skips its item once the topic is deleted.
func whileExists(t *state.Topic) Check {
	return func() error {
		if t.Deleted.Load() {
			return ErrSkip
		}
		return nil
	}
}

// CreateTopic creates a topic, or adds queues to it and sets its policy. Zero and
// nil leave things as they are.
func (e *Engine) CreateTopic(ctx context.Context, name string, queues int, policy *state.Policy) error {
	if err := errors.Join(codec.CheckTopic(name), checkUserTopic(name)); err != nil {
		return err
	}
	if queues < 0 || queues > state.MaxQueues {
		return fmt.Errorf("%w: a topic has 1 to %d queues, not %d", errs.ErrInvalid, state.MaxQueues, queues)
	}
	if policy != nil && policy.MaxAge < 0 {
		return fmt.Errorf("%w: MaxAge %v is negative", errs.ErrInvalid, policy.MaxAge)
	}
	// A record is encoded outside the append lock, so what it leaves as it is has to
	// be read first, and found unchanged then.
	for {
		had, hadPolicy, _ := e.Topic(name) // a missing topic has neither
		op := &state.DefineTopic{Name: name, Queues: cmp.Or(queues, had, 1), Policy: cmp.Or(policy, hadPolicy)}
		err := e.Do(ctx, op, func() error {
			switch t := e.state.Topics[name]; {
			case t == nil && had > 0, t != nil && (len(t.Queues) != had || t.Policy != hadPolicy):
				return errChanged
			case op.Queues < had:
				return fmt.Errorf("%w: topic %q has %d queues, and cannot shrink to %d", errs.ErrInvalid, name, had, queues)
			case op.Queues == had && (policy == nil || hadPolicy != nil && *policy == *hadPolicy):
				return ErrSkip
			}
			return nil
		}, true)
		if !errors.Is(err, errChanged) {
			return err
		}
	}
}

var errChanged = errors.New("the topic has changed meanwhile")

// ensureTopic sees that a topic has at least so many queues, and keeps its policy.
func (e *Engine) ensureTopic(ctx context.Context, name string, queues int) error {
	op := &state.DefineTopic{Name: name, Queues: queues}
	e.mu.Lock()
	t := e.state.Topics[name]
	enough := t != nil && len(t.Queues) >= queues
	if t != nil {
		op.Policy = t.Policy
	}
	e.mu.Unlock()
	if enough {
		return nil
	}
	return e.Do(ctx, op, nil, false)
}

// DeleteTopic deletes a topic with its messages, offsets, delays and retries.
func (e *Engine) DeleteTopic(ctx context.Context, name string) error {
	if err := e.CheckWritable(); err != nil {
		return err
	}
	exists := func() error {
		_, err := e.userTopic(name)
		return err
	}
	if _, err := e.Queue(name, 0); err != nil { // before a name of any length is encoded
		return err
	}
	defer e.checkpointer.ask() // so that the deletion does not hang on one record
	return e.Do(ctx, &state.DeleteTopic{Name: name}, exists, true)
}

// Topics returns the names of the topics, sorted.
func (e *Engine) Topics() ([]string, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := e.checkOpen(); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(e.state.Topics)), state.Hidden), nil
}

// Topic returns a topic's settings.
func (e *Engine) Topic(name string) (queues int, policy *state.Policy, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	t, err := e.userTopic(name)
	if err != nil {
		return 0, nil, err
	}
	return len(t.Queues), t.Policy, nil
}

// Queue returns a queue that users may see.
func (e *Engine) Queue(topic string, id int) (*state.Queue, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.userQueue(topic, id)
}

func (e *Engine) userQueue(topic string, id int) (*state.Queue, error) {
	t, err := e.userTopic(topic)
	if err != nil {
		return nil, err
	}
	if id < 0 || id >= len(t.Queues) {
		return nil, fmt.Errorf("%w: topic %q has queues 0 to %d, and no queue %d", errs.ErrNotFound, topic, len(t.Queues)-1, id)
	}
	return t.Queues[id], nil
}

func (e *Engine) userTopic(name string) (*state.Topic, error) {
	if err := e.checkOpen(); err != nil {
		return nil, err
	}
	if t := e.state.Topics[name]; t != nil && !state.Hidden(name) {
		return t, nil
	}
	return nil, fmt.Errorf("%w: topic %.300q", errs.ErrNotFound, name)
}
