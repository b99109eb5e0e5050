package engine

import (
	"errors"
	"sync"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/vfs"
)

// reserve is a file that only takes up space. On a full disk it is given back in
// pieces, to the appends and checkpoints that a store needs in order to drain.
// Puts wait until it is whole again, so they never eat into it.
type reserve struct {
	fs   vfs.FS
	path string

	mu         sync.Mutex // taken before Engine.mu
	size, held int64
}

func (e *Engine) openReserve() error {
	r := &e.reserve
	r.size = min(max(e.segmentSize/16, 256<<10), 2<<20)
	if e.cfg.MaxBytes > 0 {
		r.size = min(r.size, e.cfg.MaxBytes/16)
	}
	held, err := r.fs.Size(r.path)
	if vfs.IgnoreMissing(err) != nil {
		return err
	}
	if r.held = held; held == r.size {
		return nil
	}
	e.reserveShort = true
	if err := e.refillReserve(); !errs.IsFull(err) {
		return err
	}
	return nil
}

func (e *Engine) refillReserve() error {
	r := &e.reserve
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := e.checkOpen(); err != nil {
		return err
	}
	err := vfs.With(r.fs, r.path, vfs.Create, func(f vfs.File) (err error) {
		if r.held < r.size {
			err = f.Reserve(r.held, r.size-r.held)
		}
		if err == nil {
			r.held = r.size
		}
		return errors.Join(err, f.Truncate(r.held))
	})
	e.noteReserve()
	return err
}

// releaseReserve gives a piece back, unless no more than keep would be left.
func (e *Engine) releaseReserve(keep int64) bool {
	r := &e.reserve
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.held <= keep {
		return false
	}
	held := max(r.held-max(r.size/16, 4<<10), 0)
	if err := vfs.With(r.fs, r.path, vfs.Write, func(f vfs.File) error { return f.Truncate(held) }); err != nil {
		e.cfg.Logger.Error("cannot release the reserve", "error", err)
		return false
	}
	r.held = held
	e.noteReserve()
	return true
}

func (e *Engine) noteReserve() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.reserveShort, e.reviewAt = e.reserve.held < e.reserve.size, 0
	e.log.SetFrugal(e.reserveShort) // or it might take the space that the refill is waiting for
}
