package upkeep

import (
	"context"

	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/recovery"
)

// Backup copies the log into dir, with a checkpoint that has no indexes. No segment may be
// removed meanwhile.
func Backup(ctx context.Context, j *journal.Journal, dir string) error {
	capture := j.Capture()
	data := recovery.Encode(capture, index.Marks{}, j.IndexFileSize)
	return j.Log.Backup(ctx, dir, commitlog.Checkpoint{LogOffset: capture.End, Data: data})
}
