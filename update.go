package millrace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/state"
)

// Tx collects the writes of one [Store.Update]. It is valid only until the
// function returns, and is safe for concurrent use. A method that returns an error
// has added nothing, and after ErrConflict the Update stores nothing.
type Tx struct {
	store *Store

	mu       sync.Mutex
	draft    *journal.Draft
	wait     bool
	conflict error
}

// Update stores fn's puts and offset commits in one append: all of them or,
// whatever fails, none. If fn returns an error, nothing is stored and Update
// returns it. The writes must fit in a segment together. A duplicate is left out and
// the rest is stored, unless its put has [IfNew].
//
// Storing [Tx.Finish] of a message with the puts that it gave rise to processes it
// exactly once. What fn does outside the store is not covered, and Update locks
// nothing while fn runs. It waits as [Store.Put] does, unless it has only NoWait
// messages.
func (s *Store) Update(ctx context.Context, fn func(*Tx) error) error {
	if err := s.checkWith(ctx); err != nil {
		return err
	}
	if fn == nil {
		return fmt.Errorf("%w: the function is nil", ErrInvalid)
	}
	if err := s.engine.Journal.CheckWritable(); err != nil {
		return err
	}
	d := s.engine.Journal.Draft()
	defer d.Release()
	tx := &Tx{store: s, draft: d}
	err := tx.run(fn)
	if err = cmp.Or(err, tx.conflict); err != nil || d.Len() == 0 {
		return err
	}
	d.Refresh()
	return d.Commit(ctx, tx.wait)
}

// run ends the Tx even if fn panics, since its draft goes on to other uses.
func (tx *Tx) run(fn func(*Tx) error) error {
	defer func() {
		tx.mu.Lock()
		defer tx.mu.Unlock()
		tx.draft = nil
	}()
	return fn(tx)
}

func (tx *Tx) add(wait bool, write func(*journal.Draft) error) error {
	if tx == nil {
		return fmt.Errorf("%w: the Tx is nil", ErrInvalid)
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.draft == nil {
		return fmt.Errorf("%w: the Tx is used outside its Update", ErrClosed)
	}
	err := write(tx.draft)
	if errors.Is(err, ErrConflict) {
		tx.conflict = err
	}
	tx.wait = tx.wait || wait && err == nil
	return err
}

// Put adds a message, for any topic; see [Store.Put]. It copies m at once.
func (tx *Tx) Put(m Message, opts ...PutOption) error {
	var o putOptions
	if err := o.resolve(opts); err != nil {
		return err
	}
	return tx.add(!m.NoWait, func(d *journal.Draft) error { return o.put(d, &m) })
}

// Cancel adds a [Store.Cancel] of what is pending now, which the Tx's own puts are not. If nothing
// is, the error is ErrNotFound. If any of it is delivered, cancelled or moved before the Update
// ends, that stores nothing, and its error matches both ErrConflict and ErrNotFound.
func (tx *Tx) Cancel(topic, id string) error {
	return tx.add(true, func(d *journal.Draft) error { return tx.store.engine.Scheduler.AddCancel(d, topic, id) })
}

// Finish ends the delivery that gave a group rec, whatever other workers have in hand. In
// a batch it finishes the records before rec too. If that delivery has ended, because it
// was finished, failed, timed out or given back, its group was moved or its topic deleted,
// the Update stores nothing and returns ErrConflict.
//
// For a record from [Store.Follow] or a read, Finish adds the group's commit of the offset
// after it. That is ErrConflict if the group has finished the record already.
func (tx *Tx) Finish(group string, rec Record) error {
	return tx.add(true, func(d *journal.Draft) error { return tx.store.engine.Consumers.Finish(d, group, &rec) })
}

// CommitOffset adds a commit; see [Store.CommitOffset]. If a handler of the group
// has the record before next in hand, it does as [Tx.Finish] says.
func (tx *Tx) CommitOffset(group string, q Queue, next int64) error {
	return tx.add(true, func(d *journal.Draft) error {
		return tx.store.engine.Consumers.CommitOffset(d, group, state.Ref(q), next)
	})
}
