package vfs

import (
	"errors"
	"io"
	"io/fs"
	"sync"
	"time"
)

// StaysWarm is for how long a page that was read or written is taken to be in memory.
const StaysWarm = 30 * time.Second

const (
	// From this size on a read is as fast by a system call as from a mapping, whose
	// pages must each be faulted in.
	largeRead = 8 << 10
	warmPage  = 4 << 10
	// maxWarmRuns bounds the note of warm pages, at 64 pages for each.
	maxWarmRuns = 16 << 10
	maxOpen     = 8
)

// Views reads the files of a directory, named by OffsetPath. It is safe for
// concurrent use.
//
// A page fault cannot be interrupted: while one waits for a stalled disk, so does the
// garbage collector, and with it the whole program. So a mapping serves only small
// reads of pages that are warm, and all else is read by a system call.
type Views struct {
	fs             FS
	dir            string
	opened, mapped *cache

	mu        sync.Mutex
	warm      map[pageRun]uint64 // a bit for each page that was read since warmSince
	warmSince time.Time
}

type pageRun struct{ file, run int64 }

// NewViews returns a Views that keeps at most limit files mapped.
func NewViews(fsys FS, dir string, limit int) *Views {
	open := func(file int64) (View, error) { return fsys.Open(OffsetPath(dir, file), Read) }
	openMapped := func(file int64) (View, error) {
		view, err := fsys.OpenView(OffsetPath(dir, file))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, errNoSlot // the address space may be used up
		}
		return view, err
	}
	return &Views{fs: fsys, dir: dir, opened: newCache(maxOpen, open), mapped: newCache(limit, openMapped)}
}

// ReadAt fills p from position off of a file. If the file is too short, the error is
// ErrFault. Written says that those bytes were written within StaysWarm.
func (v *Views) ReadAt(file int64, p []byte, off int64, written bool) error {
	small := len(p) < largeRead
	if small && (written || v.isWarm(file, off, len(p))) {
		// Whatever kept the mapping from serving, a plain read succeeds or names it.
		if v.mapped.readAt(file, p, off) == nil {
			return nil
		}
	}
	err := v.opened.readAt(file, p, off)
	if errors.Is(err, errNoSlot) {
		err = With(v.fs, OffsetPath(v.dir, file), Read, func(f File) error {
			_, err := f.ReadAt(p, off)
			return err
		})
	}
	if err == nil && small {
		v.noteWarm(file, off, len(p))
	}
	if errors.Is(err, io.EOF) {
		return ErrFault
	}
	return err
}

func (v *Views) isWarm(file, off int64, n int) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	for page := off / warmPage; page*warmPage < off+int64(n); page++ {
		if v.warm[pageRun{file, page / 64}]&(1<<(page%64)) == 0 {
			return false
		}
	}
	return time.Since(v.warmSince) < StaysWarm
}

func (v *Views) noteWarm(file, off int64, n int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.warm == nil || len(v.warm) >= maxWarmRuns || time.Since(v.warmSince) >= StaysWarm {
		v.warm, v.warmSince = map[pageRun]uint64{}, time.Now()
	}
	for page := off / warmPage; page*warmPage < off+int64(n); page++ {
		v.warm[pageRun{file, page / 64}] |= 1 << (page % 64)
	}
}

// Without calls use while a file is neither open nor mapped here. Reads meanwhile find
// it missing.
func (v *Views) Without(file int64, use func(path string) error) error {
	defer v.opened.unbar(file)
	defer v.mapped.unbar(file)
	if err := errors.Join(v.opened.bar(file), v.mapped.bar(file)); err != nil {
		return err
	}
	return use(OffsetPath(v.dir, file))
}

// Remove deletes a file, if it exists.
func (v *Views) Remove(file int64) error {
	return v.Without(file, func(path string) error { return IgnoreMissing(v.fs.Remove(path)) })
}

// Close lets go of every file.
func (v *Views) Close() error { return errors.Join(v.opened.close(), v.mapped.close()) }
