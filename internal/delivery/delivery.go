// Package delivery owns what the log says about handing messages on: where each group
// stands (groups.go), delayed messages (delay.go), retries and dead letters (retry.go)
// and their way back (redrive.go). Package consume runs handlers on top of it.
package delivery

import (
	"sync/atomic"

	"github.com/millrace/millrace/internal/chore"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/reader"
)

// Office does the bookkeeping of deliveries. It is safe for concurrent use.
type Office struct {
	j       *journal.Journal
	records *reader.Records
	sweeper *chore.Chore

	overtaken, undeliverable atomic.Int64
}

// New returns a store's Office.
func New(j *journal.Journal, records *reader.Records, sweeper *chore.Chore) *Office {
	return &Office{j: j, records: records, sweeper: sweeper}
}

// Losses counts, since Open, the messages that retention took before a group that was
// consuming got to them, and the pending ones that were damaged when they came due.
func (o *Office) Losses() (overtaken, undeliverable int64) {
	return o.overtaken.Load(), o.undeliverable.Load()
}
