package vfs_test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/vfs"
)

func TestOnlyAFileThatNobodyElseHasIsReusable(t *testing.T) {
	const size = 1 << 20
	name := filepath.Join(t.TempDir(), "segment")
	check.OK(t, os.WriteFile(name, make([]byte, size), 0o644))
	reusable := func() (is bool) {
		check.OK(t, vfs.With(vfs.OS{}, name, vfs.Write, func(f vfs.File) error {
			is = f.Reusable(size)
			return nil
		}))
		return is
	}
	if !reusable() {
		t.Skip("this file system has no leases")
	}

	check.OK(t, os.Link(name, name+".link"))
	check.That(t, !reusable(), "a second name went unnoticed")
	check.OK(t, os.Remove(name+".link"))

	view, err := vfs.OS{}.OpenView(name)
	check.OK(t, err)
	check.That(t, !reusable(), "a mapping went unnoticed")
	check.OK(t, view.Close())

	f, err := os.Open(name)
	check.OK(t, err)
	reader := exec.Command("cat")
	reader.ExtraFiles = []*os.File{f}
	input, err := reader.StdinPipe()
	check.OK(t, errors.Join(err, reader.Start(), f.Close()))
	check.That(t, !reusable(), "another process went unnoticed")
	check.OK(t, errors.Join(input.Close(), reader.Wait()))
	check.That(t, reusable(), "the file is free again")

	check.OK(t, os.Truncate(name, 0))
	check.That(t, !reusable(), "a short file passed")
	check.OK(t, unix.Truncate(name, size))
	check.That(t, !reusable(), "a file with no page in memory passed")
}
