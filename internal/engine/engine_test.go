package engine_test

import (
	"context"
	"path/filepath"
	"testing"

	"github.com/millrace/millrace/internal/engine"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/rig"
)

func TestEveryWayOutLetsGoOfTheFiles(t *testing.T) {
	r := rig.Open(t)
	r.Put("orders", "first")
	check.OK(t, r.Backup(t.Context(), filepath.Join(r.Root, "backup")))
	check.OK(t, r.Close())
	check.Is(t, r.Backup(t.Context(), filepath.Join(r.Root, "backup")), errs.ErrClosed)

	check.OK(t, check.Err(engine.Verify(t.Context(), r.Dir, r.Config)))
	check.OK(t, check.Err(engine.Repair(t.Context(), r.Dir, r.Config)))
	ended, end := context.WithCancel(t.Context())
	end()
	check.Is(t, check.Err(engine.Repair(ended, r.Dir, r.Config)), context.Canceled)

	tooSmall := r.Config
	tooSmall.MaxBytes = rig.SegmentSize
	check.Is(t, check.Err(engine.Open(r.Dir, tooSmall)), errs.ErrInvalid, "two segments")

	_, handles := r.Disk.Usage()
	check.Equal(t, handles, 0)
}
