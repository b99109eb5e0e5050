package vfs

import (
	"errors"
	"io/fs"
	"sync"

	"github.com/millrace/millrace/internal/errs"
)

// cache keeps a bounded number of files open for reading, or mapped. Its lock is not
// held across I/O, so a file that stalls holds up only those who want that file.
type cache struct {
	open  func(file int64) (View, error)
	limit int

	mu      sync.Mutex
	changed sync.Cond // a slot has lost its last user
	slots   map[int64]*slot
	barred  map[int64]int // files that are not to be opened, and by how many callers
	clock   uint64
	closed  bool
}

type slot struct {
	view   View // nil while it is being opened
	users  int
	usedAt uint64
}

func newCache(limit int, open func(file int64) (View, error)) *cache {
	c := &cache{open: open, limit: limit, slots: map[int64]*slot{}, barred: map[int64]int{}}
	c.changed.L = &c.mu
	return c
}

// errNoSlot says that the file has to be read some other way this time.
var errNoSlot = errors.New("the file cannot be kept open")

func (c *cache) readAt(file int64, p []byte, off int64) error {
	s, evicted, err := c.acquire(file)
	if err != nil {
		return err
	}
	view := s.view
	if view == nil {
		view, err = c.openInPlaceOf(evicted, file)
	}
	if err == nil {
		_, err = view.ReadAt(p, off)
	}
	c.release(file, s, view)
	return err
}

func (c *cache) openInPlaceOf(evicted View, file int64) (View, error) {
	if evicted != nil {
		if err := evicted.Close(); err != nil {
			return nil, err
		}
	}
	return c.open(file)
}

// acquire returns the file's slot. If that has no view, the caller is its only user,
// and is to close what was evicted and open the file.
func (c *cache) acquire(file int64) (s *slot, evicted View, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s = c.slots[file]
	switch {
	case c.closed:
		return nil, nil, errs.ErrClosed
	case c.barred[file] > 0:
		return nil, nil, fs.ErrNotExist
	case s != nil && s.view == nil:
		return nil, nil, errNoSlot
	case s == nil:
		if len(c.slots) >= c.limit {
			if evicted = c.evict(); evicted == nil {
				return nil, nil, errNoSlot
			}
		}
		s = new(slot)
		c.slots[file] = s
	}
	c.clock++
	s.usedAt = c.clock
	s.users++
	return s, evicted, nil
}

// evict frees the idle slot that was used longest ago, and returns its view.
func (c *cache) evict() View {
	var oldest *slot
	var victim int64
	for file, s := range c.slots {
		if s.users == 0 && (oldest == nil || s.usedAt < oldest.usedAt) {
			oldest, victim = s, file
		}
	}
	if oldest == nil {
		return nil
	}
	delete(c.slots, victim)
	return oldest.view
}

func (c *cache) release(file int64, s *slot, view View) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case view == nil:
		delete(c.slots, file)
	case s.view == nil:
		s.view = view
	}
	s.users--
	if s.users == 0 && (c.closed || len(c.barred) > 0) {
		c.changed.Broadcast()
	}
}

// bar closes a file once its users have left, and keeps it closed until unbar.
func (c *cache) bar(file int64) error {
	c.mu.Lock()
	c.barred[file]++
	view := c.take(file)
	c.mu.Unlock()
	if view == nil {
		return nil
	}
	return view.Close()
}

func (c *cache) unbar(file int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.barred[file]--
	if c.barred[file] == 0 {
		delete(c.barred, file)
	}
}

// take waits until a file is idle, frees its slot and returns its view, if it has one.
func (c *cache) take(file int64) View {
	for s := c.slots[file]; s != nil; s = c.slots[file] {
		if s.users == 0 {
			delete(c.slots, file)
			return s.view
		}
		c.changed.Wait()
	}
	return nil
}

func (c *cache) close() (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	for file := range c.slots {
		if view := c.take(file); view != nil {
			err = errors.Join(err, view.Close())
		}
	}
	return err
}
