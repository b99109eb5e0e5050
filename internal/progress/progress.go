// Package progress lets a long run report to a function in its context.
package progress

import "context"

type key struct{}

// With returns a context that carries report.
func With(ctx context.Context, report func(done, total int64)) context.Context {
	return context.WithValue(ctx, key{}, report)
}

// Meter reports a run's progress, and notices when its context ends.
type Meter struct {
	ctx         context.Context
	report      func(done, total int64)
	next, total int64
}

// Start returns a Meter for a run through total bytes.
func Start(ctx context.Context, total int64) *Meter {
	report, _ := ctx.Value(key{}).(func(done, total int64))
	return &Meter{ctx: ctx, report: report, total: total}
}

// At notes that done bytes are behind, and returns the context's error. It is
// cheap enough to call for every record.
func (m *Meter) At(done int64) error {
	const interval = 4 << 20
	if done < m.next && done < m.total {
		return nil
	}
	m.next = done + interval
	if m.report != nil {
		m.report(min(done, m.total), m.total)
	}
	return m.ctx.Err()
}
