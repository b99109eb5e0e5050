package journal

import "context"

// commitUnlogged applies a draft of class advance to the state alone. On a full
// disk there is no bound to how many of them come before a segment is free, so they
// would use up any reserve. The next checkpoint or snapshot has their sum, and a
// crash before then only repeats work.
func (d *Draft) commitUnlogged(ctx context.Context) error {
	if err := d.applyUnlogged(); err != nil {
		return err
	}
	if !d.wantsDurable {
		return nil
	}
	return d.j.SaveUnlogged(ctx)
}

func (d *Draft) applyUnlogged() error {
	j := d.j
	j.mu.Lock()
	defer j.mu.Unlock()
	if err := j.CheckWritable(); err != nil {
		return err
	}
	p := planner{books: &j.books, d: d}
	if _, err := p.plan(j.storedAt); err != nil { // for its checks
		return err
	}
	for i := range d.items {
		if it := &d.items[i]; !it.dropped {
			j.applyOp(it.op, j.Log.End())
			j.unlogged++
		}
	}
	j.runSequels(d, false)
	return nil
}

// SaveUnlogged makes durable any progress that a full disk has kept out of the log.
func (j *Journal) SaveUnlogged(ctx context.Context) error {
	j.mu.Lock()
	saved := j.unlogged == j.unloggedSaved
	j.mu.Unlock()
	if saved {
		return nil
	}
	return j.helpers.Checkpointer.Await(ctx)
}
