package journal

import (
	"context"
	"errors"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// Do appends one op.
func (j *Journal) Do(ctx context.Context, op state.Op, check Check, wait bool) error {
	d := j.Draft()
	defer d.Release()
	if err := d.Op(op, check); err != nil {
		return err
	}
	return d.Commit(ctx, wait)
}

// CommitWith commits the draft and then op, without waiting. They are one append,
// unless a segment is too small for both: then a crash between them repeats the
// draft's work, and loses nothing.
func (d *Draft) CommitWith(ctx context.Context, op state.Op, check Check) error {
	err := d.Op(op, check)
	if errors.Is(err, errs.ErrTooLarge) && d.Len() > 0 {
		if err := d.Commit(ctx, false); err != nil {
			return err
		}
		d.restart()
		err = d.Op(op, check)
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
func (j *Journal) Ops(ctx context.Context) *Ops { return &Ops{ctx: ctx, d: j.Draft()} }

// Add adds an op. Finish reports any error.
func (o *Ops) Add(op state.Op, check Check) {
	// Small appends get by on what the reserve can give.
	if o.err == nil && len(o.d.buf) >= min(16<<10, o.d.Room()-2<<10) && o.d.Len() > 0 {
		o.err = o.d.Commit(o.ctx, false)
		o.d.restart()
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
