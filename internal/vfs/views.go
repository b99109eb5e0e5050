package vfs

import (
	"errors"
	"io"
	"io/fs"
	"sync"

	"github.com/millrace/millrace/internal/errs"
)

// Views reads the files of a directory, named by OffsetPath, through a bounded
// number of mappings. It is safe for concurrent use.
type Views struct {
	fs    FS
	dir   string
	limit int

	mu     sync.Mutex
	idle   sync.Cond // a view lost its last reader
	open   map[int64]*countedView
	doomed map[int64]bool // being removed, so not to be mapped again
	clock  uint64
	closed bool
}

type countedView struct {
	View
	readers int
	usedAt  uint64
	dropped bool // takes no more readers
}

// NewViews returns a Views that keeps at most limit files mapped.
func NewViews(fsys FS, dir string, limit int) *Views {
	v := &Views{fs: fsys, dir: dir, limit: limit, open: map[int64]*countedView{}, doomed: map[int64]bool{}}
	v.idle.L = &v.mu
	return v
}

// ReadAt fills p from position off of a file. If the file is too short, or its
// pages cannot be read, the error is ErrFault.
func (v *Views) ReadAt(file int64, p []byte, off int64) error {
	view, err := v.acquire(file)
	switch {
	case err != nil:
	case view != nil:
		_, err = view.ReadAt(p, off)
		v.release(view)
	default:
		err = With(v.fs, OffsetPath(v.dir, file), Read, func(f File) error {
			_, err := f.ReadAt(p, off)
			return err
		})
	}
	if err != nil && errors.Is(err, io.EOF) {
		return ErrFault
	}
	return err
}

// acquire returns no view and no error if the file should be read without one:
// every mapping is busy, or the address space is used up.
func (v *Views) acquire(file int64) (*countedView, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed {
		return nil, errs.ErrClosed
	}
	if v.doomed[file] {
		return nil, fs.ErrNotExist
	}
	view := v.open[file]
	if view == nil {
		if err := v.evict(); err != nil || len(v.open) >= v.limit {
			return nil, err
		}
		mapped, err := v.fs.OpenView(OffsetPath(v.dir, file))
		if errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if mapped == nil {
			return nil, nil
		}
		view = &countedView{View: mapped}
		v.open[file] = view
	}
	if view.dropped {
		return nil, nil
	}
	v.clock++
	view.usedAt = v.clock
	view.readers++
	return view, nil
}

func (v *Views) release(view *countedView) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if view.readers--; view.readers == 0 && view.dropped {
		v.idle.Broadcast()
	}
}

// evict makes room for one view, if any is idle.
func (v *Views) evict() error {
	if len(v.open) < v.limit {
		return nil
	}
	var oldest *countedView
	var victim int64
	for file, view := range v.open {
		if view.readers == 0 && (oldest == nil || view.usedAt < oldest.usedAt) {
			oldest, victim = view, file
		}
	}
	if oldest == nil {
		return nil
	}
	return v.drop(victim)
}

// drop unmaps a file once its readers, who are only copying, have left.
func (v *Views) drop(file int64) error {
	for {
		view := v.open[file]
		if view == nil {
			return nil
		}
		if view.dropped = true; view.readers == 0 {
			delete(v.open, file)
			return view.Close()
		}
		v.idle.Wait()
	}
}

// Remove unmaps a file and deletes it.
func (v *Views) Remove(file int64) error {
	v.mu.Lock()
	v.doomed[file] = true
	err := v.drop(file)
	v.mu.Unlock()
	if err == nil {
		err = IgnoreMissing(v.fs.Remove(OffsetPath(v.dir, file)))
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	delete(v.doomed, file)
	return err
}

// Forget unmaps a file.
func (v *Views) Forget(file int64) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.drop(file)
}

// Close unmaps every file.
func (v *Views) Close() (err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.closed = true
	for file := range v.open {
		err = errors.Join(err, v.drop(file))
	}
	return err
}
