package commitlog

import (
	"time"

	"github.com/millrace/millrace/internal/vfs"
)

// warmth says which part of the log was written so lately that it is still in memory.
// It holds two marks, since a new one covers next to nothing.
type warmth struct{ older, newer warmMark }

// warmMark says that all from a log offset on was not yet durable at some time.
type warmMark struct {
	from int64
	at   time.Time
}

// noteFlush is called as the bytes from a log offset on are flushed.
func (l *Log) noteFlush(from int64, now time.Time) {
	w := l.warmth.Load()
	switch {
	case w == nil:
		l.warmth.Store(&warmth{newer: warmMark{from, now}})
	case now.Sub(w.newer.at) >= vfs.StaysWarm/3:
		l.warmth.Store(&warmth{w.newer, warmMark{from, now}})
	}
}

func (l *Log) isWarm(logOffset int64) bool {
	if logOffset < l.segmentOf(l.End())-(maxViews-1)*l.segmentSize {
		return false
	}
	if logOffset >= l.durable.Load() { // the kernel keeps what it has yet to write
		return true
	}
	w := l.warmth.Load()
	return w != nil && (w.older.covers(logOffset) || w.newer.covers(logOffset))
}

func (m warmMark) covers(logOffset int64) bool {
	return logOffset >= m.from && !m.at.IsZero() && time.Since(m.at) < vfs.StaysWarm
}
