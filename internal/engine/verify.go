package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/progress"
	"github.com/millrace/millrace/internal/state"
)

// Report is what a check of the whole store found.
type Report struct {
	Records, Bytes, TornBytes int64
	Damage                    []*commitlog.CorruptError // in the log
	CacheDamage               []*commitlog.CorruptError // in indexes and checkpoints
	Lost                      []Loss
	LostPending               int
	Truncated                 bool // a list has reached maxListed
}

// Loss is a run of a queue's offsets whose messages cannot be read.
type Loss struct {
	state.Ref
	state.Range
}

// Err returns the first damage found, or nil.
func (r *Report) Err() error {
	switch all := slices.Concat(r.Damage, r.CacheDamage); {
	case len(all) > 1:
		return fmt.Errorf("%w (and %d more places)", all[0], len(all)-1)
	case len(all) == 1:
		return all[0]
	case len(r.Lost) > 0:
		return fmt.Errorf("%w: the log has no record for %s/%d offset %d", errs.ErrCorrupt, r.Lost[0].Topic, r.Lost[0].ID, r.Lost[0].From)
	}
	return nil
}

func (r *Report) list(list *[]*commitlog.CorruptError, damage *commitlog.CorruptError) {
	if len(*list) < maxListed {
		*list = append(*list, damage)
	} else {
		r.Truncated = true
	}
}

// Verify checks the store in dir, and changes nothing.
func Verify(ctx context.Context, dir string, cfg Config) (Report, error) {
	if err := ctx.Err(); err != nil {
		return Report{}, err
	}
	cfg.Log.ReadOnly, cfg.verifying = true, true
	e, err := open(ctx, dir, cfg)
	if err != nil {
		return Report{}, err
	}
	v, err := e.verify(ctx)
	if err = errors.Join(err, e.Close()); err != nil {
		return v.Report, err
	}
	return v.Report, v.Err()
}

// verifier walks the log once, and each index alongside it.
type verifier struct {
	Report
	e       *Engine
	queues  []*queueCheck
	present state.Ranges // the log offsets that segments cover
}

type queueCheck struct {
	q          *state.Queue
	next       int64 // the offset expected next
	lastEnd    int64
	indexedTo  int64
	window     []consumequeue.Entry // from the offset windowAt on
	windowAt   int64
	badIndex   bool
	windowSize int
}

func (e *Engine) verify(ctx context.Context) (*verifier, error) {
	v := &verifier{e: e, Report: Report{TornBytes: e.recovery.TornBytes, CacheDamage: e.recovery.indexDamage}}
	// A crash can tear one checkpoint, but not both.
	if bad := e.recovery.BadCheckpoints; len(bad) == 2 && !e.recovery.Adopted {
		for _, file := range bad {
			v.list(&v.CacheDamage, &commitlog.CorruptError{File: file, LogOffset: -1, Reason: "the checkpoint is missing or damaged"})
		}
	}
	for _, start := range e.log.Segments() {
		v.present.Add(state.Range{From: start, To: start + e.segmentSize})
	}
	find, queues := byQueue[queueCheck]{}, e.state.Queues()
	for _, q := range queues {
		_, indexedTo := q.Index.Load().Bounds()
		c := &queueCheck{q: q, next: q.First.Load(), indexedTo: indexedTo, windowSize: min(max(1<<20/len(queues), 16), 1024)}
		v.queues = append(v.queues, c)
		find.set(q, c)
	}

	total := e.logBytes()
	meter := progress.Start(ctx, total)
	for raw, err := range e.log.Scan(0, e.log.End()) {
		if damage, ok := errors.AsType[*commitlog.CorruptError](err); ok {
			if e.state.Excused.Skip(damage.LogOffset) < damage.LogOffset+damage.Length {
				v.list(&v.Damage, damage)
			}
			continue
		}
		if err == nil {
			v.Records, v.Bytes = v.Records+1, v.Bytes+int64(len(raw.Bytes()))
			err = errors.Join(v.record(find.of(raw), raw), meter.At(v.Bytes))
		}
		if err != nil {
			return v, err
		}
	}
	for _, c := range v.queues {
		v.lose(c, c.q.Next, e.log.End())
	}
	v.checkPending()
	slices.SortStableFunc(v.Lost, func(a, b Loss) int { return a.Compare(b.Ref) })
	return v, meter.At(total)
}

func (v *verifier) record(c *queueCheck, raw codec.Raw) error {
	at, offset := raw.LogOffset(), raw.QueueOffset()
	if c == nil || at < c.q.Born || offset < c.next || offset >= c.q.Next || !couldHaveLost(offset-c.next, at-c.lastEnd) {
		return nil
	}
	v.lose(c, offset, at)
	c.next, c.lastEnd = offset+1, at+int64(len(raw.Bytes()))
	if c.badIndex || offset >= c.indexedTo {
		return nil
	}
	if offset >= c.windowAt+int64(len(c.window)) {
		c.window = slices.Grow(c.window[:0], c.windowSize)[:c.windowSize]
		n, err := c.q.Index.Load().Read(c.window, offset)
		if damage, ok := errors.AsType[*commitlog.CorruptError](err); ok {
			c.badIndex = true
			v.list(&v.CacheDamage, damage)
			return nil
		} else if err != nil {
			return err
		}
		c.window, c.windowAt = c.window[:n], offset
	}
	if c.badIndex = c.window[offset-c.windowAt] != consumequeue.EntryFor(raw); c.badIndex {
		reason := fmt.Sprintf("the entry for offset %d does not match the record at log offset %d", offset, at)
		v.list(&v.CacheDamage, &commitlog.CorruptError{File: v.e.indexDir(c.q), Offset: offset * consumequeue.EntrySize, LogOffset: -1, Reason: reason})
	}
	return nil
}

// lose notes that a queue's offsets up to to had no record before the log offset at.
func (v *verifier) lose(c *queueCheck, to, at int64) {
	from := c.q.Lost.Skip(c.next)
	if from >= to {
		return
	}
	if len(v.Lost) == maxListed {
		v.Truncated = true
		return
	}
	v.Lost = append(v.Lost, Loss{c.q.Ref(), state.Range{From: from, To: to}})
	// Retention leaves gaps too, so a segment is missed only for what was in it.
	if entry, err := c.q.Index.Load().Get(from); err == nil {
		v.noteIfMissing(entry.LogOffset)
	} else if gap := v.present.Skip(c.lastEnd); gap < at {
		v.noteIfMissing(gap)
	}
}

func (v *verifier) noteIfMissing(logOffset int64) {
	start := logOffset - logOffset%v.e.segmentSize
	if !v.present.Contains(start) && !slices.ContainsFunc(v.Damage, func(d *commitlog.CorruptError) bool { return d.LogOffset == start }) {
		v.list(&v.Damage, v.e.log.DamageAt(start, v.e.segmentSize, "the segment is missing"))
	}
}

func (v *verifier) checkPending() {
	var damaged state.Ranges
	pending := v.e.image().Pending()
	for _, p := range pending {
		v.noteIfMissing(p.LogOffset)
	}
	for _, d := range v.Damage {
		damaged.Add(state.Range{From: d.LogOffset, To: d.LogOffset + d.Length})
	}
	for _, p := range pending {
		if damaged.Contains(p.LogOffset) {
			v.LostPending++
		}
	}
}
