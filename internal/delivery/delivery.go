// Package delivery owns what the log says about handing messages on. The Office has the groups
// (groups.go) and where each stands (cursor.go and commit.go), retries and dead letters (retry.go)
// and their way back (redrive.go), and the removal of a message with all its retries (erase.go).
// The Scheduler has what is pending (delay.go, cancel.go and stranded.go). Package consume runs
// handlers on top of them.
package delivery

import (
	"github.com/millrace/millrace/internal/chore"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/reader"
)

// Office does the bookkeeping of deliveries. It is safe for concurrent use.
type Office struct {
	j       *journal.Journal
	records *reader.Records
	sweeper *chore.Chore
}

// New returns a store's Office.
func New(j *journal.Journal, records *reader.Records, sweeper *chore.Chore) *Office {
	return &Office{j: j, records: records, sweeper: sweeper}
}
