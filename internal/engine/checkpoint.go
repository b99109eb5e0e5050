package engine

import (
	"cmp"
	"context"
	"sync"

	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/dedup"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/wire"
)

// minCheckpointGap is the log that a crash leaves to be replayed, beyond what
// was unsynced.
const minCheckpointGap = 64 << 20

// image is the data of a checkpoint.
type image struct {
	snapshot, pending       []byte
	marks                   [][]byte // of the indexes, in the order of State.Queues; none in a backup
	indexedTo               int64    // the log offset below which the marks have every record
	ids                     func(*wire.Coder)
	dedupWindow             int64
	storedAt, indexFileSize int64

	unlogged int64 // Engine.unlogged; not stored
}

func (im *image) code(c *wire.Coder) {
	c.Bytes(&im.snapshot)
	c.Bytes(&im.pending)
	wire.Slice(c, &im.marks, (*wire.Coder).Bytes)
	wire.Int(c, &im.indexedTo)
	im.ids(c)
	wire.Int(c, &im.dedupWindow)
	wire.Int(c, &im.storedAt)
	wire.Int(c, &im.indexFileSize)
	c.Require(validIndexFileSize(im.indexFileSize))
}

func validIndexFileSize(size int64) bool {
	return size > 0 && size < 1<<31 && size%consumequeue.EntrySize == 0
}

func (im *image) encode() []byte {
	var c wire.Coder
	im.code(&c)
	return c.Rest()
}

// capture returns the state as of the log's end. The caller holds the append lock.
func (e *Engine) capture() (im image, end int64) {
	var pending wire.Coder
	e.image().EncodePending(&pending)
	return image{
		snapshot: e.image().Snapshot(), pending: pending.Rest(), ids: e.dedup.Freeze().Encode, dedupWindow: e.dedup.Window,
		storedAt: e.storedAt, indexFileSize: e.indexFileSize, unlogged: e.unlogged,
	}, e.log.End()
}

// restore is the inverse of capture and encode. It returns the indexes' marks.
func (e *Engine) restore(data []byte) (map[queueLife]savedIndex, error) {
	var ids []dedup.Entry
	im := image{ids: func(c *wire.Coder) { dedup.Decode(c, func(entry dedup.Entry) { ids = append(ids, entry) }) }}
	c := wire.Decoder(data)
	if im.code(c); c.Err() != nil {
		return nil, c.Err()
	}
	s, pending := state.New(e.segmentSize), wire.Decoder(im.pending)
	if err := s.Restore(im.snapshot); err != nil {
		return nil, err
	}
	if s.Schedule.DecodePending(pending); pending.Err() != nil {
		return nil, pending.Err()
	}
	e.state, e.storedAt, e.indexFileSize, e.indexedTo = s, im.storedAt, im.indexFileSize, im.indexedTo
	if e.cfg.repairing { // which knows no options, and must not forget the ids
		e.dedup.Window = im.dedupWindow
	}
	for _, entry := range ids {
		e.dedup.Add(entry)
	}
	saved := map[queueLife]savedIndex{}
	for i, q := range s.Queues() {
		index := savedIndex{next: q.Next}
		if i < len(im.marks) {
			index.mark = im.marks[i]
		}
		saved[lifeOf(q)] = index
	}
	return saved, nil
}

// savedIndex is an index as a checkpoint has it.
type savedIndex struct {
	mark []byte
	next int64
}

// queueLife tells a queue from an earlier one of the same name.
type queueLife struct {
	state.Ref
	born int64
}

func lifeOf(q *state.Queue) queueLife { return queueLife{q.Ref(), q.Born} }

// checkpoint saves the state, so that Open need replay only what follows. On a
// full disk it may use most of the reserve.
func (e *Engine) checkpoint(ctx context.Context) error {
	e.checkpointMu.Lock()
	defer e.checkpointMu.Unlock()
	for {
		err := e.tryCheckpoint(ctx)
		if !errs.IsFull(err) || !e.shedSpares(ctx) && !e.releaseReserve(e.reserve.size/4) {
			return err
		}
	}
}

// tryCheckpoint makes the indexes durable, then the log, and only then writes the
// checkpoint that counts on both.
func (e *Engine) tryCheckpoint(ctx context.Context) error {
	im, end, indexes, err := e.markIndexes()
	if err != nil || indexes == nil {
		return err
	}
	e.checkpointedAt = -1 // until this one is saved
	if err := syncIndexes(ctx, indexes); err != nil {
		return err
	}
	data := im.encode()
	if err := e.inner.SaveCheckpoint(ctx, end, data); err != nil {
		return err
	}
	e.checkpointedAt = end
	e.savedTo.Store(end)

	e.mu.Lock()
	defer e.mu.Unlock()
	e.checkpointFrom, e.checkpointSize, e.unloggedSaved = end, int64(len(data)), im.unlogged
	return nil
}

// checkpointGap returns how much log lies between two checkpoints. That keeps
// their cost a small part of the log's: each has to be written whole, and costs a
// sync for every busy queue.
func (e *Engine) checkpointGap() int64 {
	return max(minCheckpointGap, 64*e.checkpointSize, min(e.spilledQueues<<20, 1<<30))
}

// syncIndexes syncs many at once, which lets the disk share its flushes among them.
func syncIndexes(ctx context.Context, indexes []*consumequeue.Queue) error {
	const perGoroutine, maxGoroutines = 16, 32
	failures := make([]error, min(len(indexes)/perGoroutine+1, maxGoroutines))
	var syncing sync.WaitGroup
	for g := range failures {
		syncing.Go(func() {
			for i := g; i < len(indexes) && failures[g] == nil; i += len(failures) {
				failures[g] = cmp.Or(ctx.Err(), indexes[i].Sync())
			}
		})
	}
	syncing.Wait()
	return cmp.Or(failures...)
}

// markIndexes captures the state and flushes the indexes just as far, or on a full
// disk takes them as they are. It returns no indexes if the last checkpoint still holds.
func (e *Engine) markIndexes() (im image, end int64, indexes []*consumequeue.Queue, err error) {
	e.indexMu.Lock()
	defer e.indexMu.Unlock()
	e.mu.Lock()
	if e.log.End() == e.checkpointedAt && !e.indexesReplaced && e.unlogged == e.unloggedSaved {
		e.mu.Unlock()
		return image{}, 0, nil, nil
	}
	e.unstage()
	im, end = e.capture()
	queues, dropped, entries := e.state.Queues(), e.takeDropped(), e.entries
	full := e.reserveShort
	nexts := make([]int64, len(queues))
	for i, q := range queues {
		nexts[i] = q.Next
	}
	e.mu.Unlock()

	e.removeIndexes(dropped)
	indexes, im.marks = make([]*consumequeue.Queue, len(queues)), make([][]byte, len(queues))
	for i, q := range queues {
		indexes[i] = q.Index.Load()
		if !full {
			im.marks[i], err = indexes[i].Mark(nexts[i])
			full = errs.IsFull(err)
		}
		if full {
			im.marks[i], err = indexes[i].Mark(0)
		}
		if err != nil {
			return image{}, 0, nil, err
		}
	}
	if !full {
		e.noteSpilled(end, entries, len(queues))
	}
	im.indexedTo, e.indexesReplaced = e.indexedTo, false
	return im, end, indexes, nil
}
