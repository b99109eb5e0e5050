package engine

import "context"

// commitUnlogged applies a draft of class advance to the state alone. On a full
// disk there is no bound to how many of them come before a segment is free, so they
// would use up any reserve. The next checkpoint or snapshot has their sum, and a
// crash before then only repeats work.
func (e *Engine) commitUnlogged(ctx context.Context, d *Draft) error {
	e.mu.Lock()
	err := e.CheckWritable()
	if err == nil {
		_, err = e.plan(d, e.storedAt) // for its checks
	}
	for i := range d.items {
		if it := &d.items[i]; err == nil && !it.dropped {
			e.applyOp(it.op, e.log.End())
			e.unlogged++
		}
	}
	e.mu.Unlock()
	if err != nil || !d.waited {
		return err
	}
	return e.SaveUnlogged(ctx)
}

// SaveUnlogged makes durable any progress that a full disk has kept out of the log.
func (e *Engine) SaveUnlogged(ctx context.Context) error {
	e.mu.Lock()
	saved := e.unlogged == e.unloggedSaved
	e.mu.Unlock()
	if saved {
		return nil
	}
	return e.awaitChore(ctx, &e.checkpointer)
}
