package journal

import (
	"context"
	"runtime"
	"sync"

	"github.com/millrace/millrace/internal/dedup"
	"github.com/millrace/millrace/internal/state"
)

// Capture is the contents as of one log offset.
type Capture struct {
	*state.Image
	End         int64
	IDs         dedup.Frozen
	DedupWindow int64
	StoredAt    int64
	Unlogged    int64 // see Tally
	DiskFull    bool  // so far as is known
}

// Captor copies the contents while appends go on, for checkpoints, snapshots and whoever needs
// them as of one log offset.
type Captor struct {
	j  *Journal
	mu sync.Mutex // one capture at a time; taken before the append lock
}

// capture calls atEnd under the same hold of the lock that the capture is of.
func (cp *Captor) capture(atEnd func()) Capture {
	j := cp.j
	cp.mu.Lock()
	defer cp.mu.Unlock()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.backlog.unstage()
	image := j.state.Capture(j.unlocked)
	atEnd()
	ids := j.ids.Freeze()
	ids.Digests = image.Format > state.FirstFormat
	return Capture{image, j.Log.End(), ids, j.ids.Window, j.storedAt, j.unlogged, j.gate.reserveShort.Load()}
}

// Capture returns the contents as of some moment during the call. Appends go on.
func (cp *Captor) Capture() Capture { return cp.capture(func() {}) }

// CaptureWithBacklog is Capture and TakeBacklog, of the same moment.
func (cp *Captor) CaptureWithBacklog() (c Capture, b Backlog) {
	c = cp.capture(func() { b = cp.j.takeBacklog() })
	return c, b
}

// NoteCheckpoint says that a capture has been saved, in so many bytes.
func (cp *Captor) NoteCheckpoint(c Capture, size int) {
	j := cp.j
	j.mu.Lock()
	defer j.mu.Unlock()
	j.gate.checkpointFrom, j.gate.checkpointSize = c.End, int64(size)
	j.unloggedSaved = c.Unlogged
	j.noteCacheWrite()
}

// Snapshot says where in the log the whole state was written.
type Snapshot struct {
	state.Range
	Unlogged int64 // see Tally
}

// WriteSnapshot appends the whole state to the log, after which the ops before it are no
// longer needed. One goroutine calls it at a time.
//
// A snapshot is of the place where it stands, so other appends wait while it is copied
// into the log. They do not wait while it is encoded.
func (cp *Captor) WriteSnapshot(ctx context.Context) (Snapshot, error) {
	j := cp.j
	d := j.Draft()
	defer d.Release()
	cp.readyRoomForSnapshot(ctx)
	done := make(chan struct{})
	c := cp.capture(func() {
		j.gate.snapshot, j.gate.snapshotDone = &d.claim, done
		j.gate.reviewAt = 0
	})
	defer func() {
		j.mu.Lock()
		j.gate.snapshot = nil
		close(done)
		j.mu.Unlock()
		runtime.Gosched() // those who waited are queued behind this goroutine
	}()

	written := Snapshot{Unlogged: c.Unlogged}
	part := state.SnapshotPart{Data: make([]byte, 0, min(j.SegmentSize/4, 64<<10))}
	appendPart := func() error {
		d.restart()
		if part.Index == 0 && c.Format > state.FirstFormat {
			if err := d.Op(&state.Upgrade{Format: c.Format}, nil); err != nil {
				return err
			}
		}
		if err := d.Op(&part, nil); err != nil {
			return err
		}
		if err := d.Commit(ctx, false); err != nil {
			return err
		}
		if part.Index == 0 {
			written.From = d.Result(0).LogOffset
		}
		written.To = d.end
		part.Index++
		part.Data = part.Data[:0]
		return nil
	}
	for piece := range c.Pieces() {
		for room := cap(part.Data) - len(part.Data); len(piece) > room; room = cap(part.Data) {
			part.Data = append(part.Data, piece[:room]...)
			piece = piece[room:]
			if err := appendPart(); err != nil {
				return Snapshot{}, err
			}
		}
		part.Data = append(part.Data, piece...)
	}
	part.Last = true
	err := appendPart()
	return written, err
}

// readyRoomForSnapshot has the log find the pages for a large snapshot while appends still go
// on, which is most of the time that it takes to write.
func (cp *Captor) readyRoomForSnapshot(ctx context.Context) {
	j := cp.j
	const bytesEach, large = 48, 256 << 10
	tally := j.Tally()
	size := min(int64(tally.Queues+tally.Subscriptions)*bytesEach, j.SegmentSize/2)
	if size >= large && !j.gate.reserveShort.Load() {
		_ = j.Log.Reserve(ctx, int(size)) // each part asks for its own room, and meets any error
	}
}
