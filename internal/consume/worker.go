package consume

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// worker is one goroutine that calls a handler.
type worker struct {
	s    *session
	call *Call
	ctx  context.Context
	stop context.CancelCauseFunc // ends the whole call

	// The delivery in hand. Others read these under session.mu.
	lane    *lane
	epoch   int64
	tickets []ticket

	record codec.Record
	batch  []codec.Record
}

// ticket is what a worker must remember of a record that the handler may change.
type ticket struct {
	offsets state.Range // in the lane; the record's own is the last
	queue   int         // where it was first delivered from
	offset  int64
	retries int
}

var errGoexit = fmt.Errorf("%w: the handler called runtime.Goexit", errs.ErrInvalid)

func (w *worker) run() {
	s := w.s
	s.mu.Lock()
	s.workers[w] = struct{}{}
	defer func() {
		if w.lane != nil { // the handler did not return
			w.stop(errGoexit)
			s.mu.Lock()
			w.release(0)
		}
		delete(s.workers, w)
		s.work.Signal() // in case the last one was meant for a worker who stays
		s.mu.Unlock()
	}()
	for w.take() {
		s.mu.Unlock()
		finished := len(w.tickets)
		err := w.handle()
		if err != nil {
			finished, err = w.settle(err)
		}
		s.mu.Lock()
		switch {
		case err == nil:
		case errs.IsFull(err):
			w.lane.pausedTo = time.Now().Add(fullDelay).UnixMilli()
		default:
			w.stop(err)
		}
		w.release(finished)
	}
}

// take waits for a delivery, and reports false when the call has ended. It is
// called, and returns, with s.mu held.
func (w *worker) take() bool {
	s, want := w.s, w.call.BatchSize
	for w.ctx.Err() == nil && s.ctx.Err() == nil {
		if s.ready == nil {
			w.record = codec.Record{} // which holds its whole chunk
			s.work.Wait()
			continue
		}
		l := s.nextReady()
		var err error
		if l.needsFetch(want) {
			err = s.fetch(l, want)
		}
		switch {
		case l.retired || l.Queue.Topic.Deleted.Load():
		case err != nil:
			w.stop(err)
			s.offer(l) // so that the group's other calls meet it too
		case l.moved() || w.ctx.Err() != nil || l.buffer.len() == 0 && l.again:
			s.offer(l)
		case l.buffer.len() > 0:
			w.claim(l, min(want, l.buffer.len()))
			s.offer(l)
			return true
		}
	}
	if err := context.Cause(s.ctx); err != nil {
		w.stop(err)
	}
	return false
}

func (w *worker) claim(l *lane, n int) {
	b := &l.buffer
	records := b.records[b.head : b.head+n]
	for i := range records {
		rec := &records[i]
		// A batch that is retried in place fails as one, so it must count as one.
		if w.s.ordered && rec.Retries != records[0].Retries {
			records = records[:i]
			break
		}
		w.tickets = append(w.tickets, ticket{b.spans[b.head+i], rec.QueueID, rec.Offset, rec.Retries})
	}
	if w.call.Handle != nil {
		w.record = records[0]
	} else {
		w.batch = slices.Clone(records)
	}
	b.head += len(records)
	if b.len() == 0 {
		b.dropHanded() // the lane's next fetch may be long in coming
	}
	w.lane, w.epoch = l, l.epoch
	l.inFlight++
}

// handle calls the handler, and returns a panic as an error.
func (w *worker) handle() (err error) {
	defer w.recoverTo(&err)
	if w.call.Handle != nil {
		return w.call.Handle(w.ctx, w.record)
	}
	return w.call.HandleBatch(w.ctx, w.batch)
}

var errPanic = errors.New("panic")

func (w *worker) recoverTo(err *error) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("%w: %v", errPanic, p)
		w.s.j.Logger.Error("a consumer's code panicked", "group", w.call.Group, "topic", w.call.Topic, "panic", p, "stack", string(debug.Stack()))
	}
}

// release ends the delivery. Its first records are finished, and any others will
// be read again.
func (w *worker) release(finished int) {
	l := w.lane
	if w.epoch == l.epoch {
		for _, t := range w.tickets[:finished] {
			w.s.finish(l, t.offsets)
		}
		l.stale = l.stale || finished < len(w.tickets)
	}
	l.inFlight--
	if w.s.ordered || l.stale {
		w.s.offer(l)
	}
	w.lane, w.tickets, w.batch = nil, w.tickets[:0], nil
}
