// Package upkeep owns the operator's work on a whole store: checking it (verify.go),
// giving up what is damaged (repair.go) and copying it (backup.go).
package upkeep

import (
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/recovery"
)

// Inspector verifies and repairs a store that nothing else is using.
type Inspector struct {
	j       *journal.Journal
	indexes *index.Indexes
	opened  recovery.Report
}

// NewInspector returns that of a store that has just been opened.
func NewInspector(j *journal.Journal, indexes *index.Indexes, opened recovery.Report) *Inspector {
	return &Inspector{j, indexes, opened}
}
