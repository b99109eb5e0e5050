package commitlog

import (
	"sync/atomic"
	"time"

	"github.com/millrace/millrace/internal/vfs"
)

// warmth says which part of the log was written so lately that it is still in memory.
type warmth struct {
	*Log

	marks atomic.Pointer[warmMarks]
}

// warmMarks are two, since a new one covers next to nothing.
type warmMarks struct{ older, newer warmMark }

// warmMark says that all from a log offset on was not yet durable at some time.
type warmMark struct {
	from int64
	at   time.Time
}

// noteFlush is called as the bytes from a log offset on are flushed.
func (w *warmth) noteFlush(from int64, now time.Time) {
	m := w.marks.Load()
	switch {
	case m == nil:
		w.marks.Store(&warmMarks{newer: warmMark{from, now}})
	case now.Sub(m.newer.at) >= vfs.StaysWarm/3:
		w.marks.Store(&warmMarks{m.newer, warmMark{from, now}})
	}
}

func (w *warmth) covers(logOffset int64) bool {
	if logOffset < w.segmentOf(w.End())-(maxViews-1)*w.segmentSize {
		return false
	}
	if logOffset >= w.durable.Load() { // the kernel keeps what it has yet to write
		return true
	}
	m := w.marks.Load()
	return m != nil && (m.older.covers(logOffset) || m.newer.covers(logOffset))
}

func (m warmMark) covers(logOffset int64) bool {
	return logOffset >= m.from && !m.at.IsZero() && time.Since(m.at) < vfs.StaysWarm
}
