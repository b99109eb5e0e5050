package vfs_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/simdisk"
	"github.com/millrace/millrace/internal/vfs"
)

// shelf is a directory of files on a simulated disk. Each is full of its own number.
type shelf struct {
	*vfs.Views
	t    *testing.T
	disk *simdisk.Disk
	dir  string
}

const (
	shelfFiles    = 20
	shelfFileSize = 16 << 10
)

func newShelf(t *testing.T, rules simdisk.Rules, mapLimit int) *shelf {
	dir := t.TempDir()
	disk := simdisk.New(dir, rules)
	for file := range int64(shelfFiles) {
		check.OK(t, vfs.WriteFile(disk, vfs.OffsetPath(dir, file), bytes.Repeat([]byte{byte(file)}, shelfFileSize)))
	}
	return &shelf{vfs.NewViews(disk, dir, mapLimit), t, disk, dir}
}

// read reads a file's first byte. Written lets a mapping serve it.
func (s *shelf) read(file int64, written bool) error {
	b := []byte{0xFF}
	err := s.ReadAt(file, b, 0, written)
	if err == nil && b[0] != byte(file) {
		return fmt.Errorf("file %d gave a byte of file %d", file, b[0])
	}
	return err
}

func (s *shelf) checkHandles(want int) {
	s.t.Helper()
	_, handles := s.disk.Usage()
	check.Equal(s.t, handles, want)
}

// noteMapped returns a list that gets each file as it is mapped.
func (s *shelf) noteMapped() *[]string {
	var names []string
	s.disk.SetHook(func(op, name string) error {
		if op == "view" {
			names = append(names, strings.TrimLeft(filepath.Base(name), "0"))
		}
		return nil
	})
	return &names
}

// stallReads holds up every read until resume.
func (s *shelf) stallReads() (resume func()) {
	resumed := make(chan struct{})
	s.disk.SetHook(func(op, _ string) error {
		if op == "read" {
			<-resumed
		}
		return nil
	})
	return func() { close(resumed) }
}

func TestViewsHoldFewFilesAndEvictTheLeastRecentlyUsed(t *testing.T) {
	const maxMapped, maxOpen = 2, 8
	s := newShelf(t, simdisk.Linux, maxMapped)
	mapped := s.noteMapped()
	for _, file := range []int64{1, 2, 1, 3, 1, 2} {
		check.OK(t, s.read(file, true))
	}
	check.Equal(t, *mapped, []string{"1", "2", "3", "2"})
	s.checkHandles(maxMapped)

	for file := range int64(shelfFiles) {
		check.OK(t, s.read(file, false))
	}
	s.checkHandles(maxMapped + maxOpen)
	check.OK(t, s.Close())
	s.checkHandles(0)
	check.Is(t, s.read(1, true), errs.ErrClosed)
}

func TestAPageIsWarmForAWhileAfterItIsRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShelf(t, simdisk.Linux, shelfFiles)
		mapped := s.noteMapped()
		check.OK(t, s.read(1, false))
		check.OK(t, s.read(2, false))
		check.OK(t, s.ReadAt(2, make([]byte, 2), 4<<10-1, false)) // half in a cold page
		check.OK(t, s.ReadAt(3, make([]byte, shelfFileSize), 0, true))
		time.Sleep(vfs.StaysWarm - time.Millisecond)
		check.OK(t, s.read(1, false))
		time.Sleep(time.Millisecond)
		check.OK(t, s.read(2, false))
		check.Equal(t, *mapped, []string{"1"})
	})
}

func TestAPlainReadServesWhereAMappingCannot(t *testing.T) {
	s := newShelf(t, simdisk.Linux, 2)
	check.OK(t, s.read(1, true))
	check.OK(t, vfs.WriteFile(s.disk, vfs.OffsetPath(s.dir, 1), make([]byte, shelfFileSize+1)))
	check.OK(t, s.ReadAt(1, make([]byte, 1), shelfFileSize, true))
	check.Is(t, s.ReadAt(1, make([]byte, 2), shelfFileSize, true), vfs.ErrFault)

	s.disk.SetHook(func(op, _ string) error {
		if op == "view" {
			return simdisk.ErrIO
		}
		return nil
	})
	check.OK(t, s.read(2, true))
}

func TestMoreReadersThanSlotsAreAllServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShelf(t, simdisk.Linux, 2)
		resume := s.stallReads()
		done := make(chan error)
		for file := range int64(shelfFiles) {
			go func() { done <- s.read(file, false) }()
		}
		synctest.Wait()
		s.checkHandles(shelfFiles)
		resume()
		for range shelfFiles {
			check.OK(t, <-done)
		}
		check.OK(t, s.Close())
		s.checkHandles(0)
	})
}

func TestRemoveWaitsForAReaderAndAdmitsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShelf(t, simdisk.Windows, 2) // which cannot remove an open file
		check.OK(t, s.read(1, true))
		resume := s.stallReads()
		read, removed := make(chan error, 1), make(chan error, 1)
		go func() { read <- s.ReadAt(1, make([]byte, shelfFileSize), 0, false) }()
		synctest.Wait()
		go func() { removed <- s.Remove(1) }()
		synctest.Wait()
		check.That(t, len(removed) == 0, "Remove did not wait")
		check.Is(t, s.read(1, false), fs.ErrNotExist)

		resume()
		check.OK(t, <-read)
		check.OK(t, <-removed)
		s.checkHandles(0)
	})
}
