package engine

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// Recovery says what Open found and did.
type Recovery struct {
	commitlog.Recovery
	Replayed       int64 // bytes of the log
	RebuiltIndexes int
	Damage         []*commitlog.CorruptError // in what was replayed; at most maxListed
	Adopted        bool
	resumed        bool // from a checkpoint
	indexDamage    []*commitlog.CorruptError
}

// maxListed bounds each list of damage.
const maxListed = 10_000

// Recovery returns what Open found and did.
func (e *Engine) Recovery() Recovery { return e.recovery }

// recover loads the last checkpoint and replays the log from there: once for the
// state, and then for the indexes, when it is known which messages are still live.
func (e *Engine) recover() error {
	e.recovery.Recovery = e.log.Recovery()
	saved, end := e.recovery.Checkpoint, e.log.End()
	e.recovery.Checkpoint = commitlog.Checkpoint{}
	e.state, e.indexFileSize = state.New(e.segmentSize), defaultIndexFileSize(e.segmentSize)
	marks, err := e.restore(saved.Data)
	if err != nil && len(saved.Data) > 0 && !e.cfg.Log.ReadOnly {
		return fmt.Errorf("%w: %s is a bare commitlog, whose checkpoint a store would overwrite", errs.ErrInvalid, e.dir)
	} else if err != nil {
		saved.LogOffset = 0
	}
	e.recovery.resumed = err == nil
	r := replayer{e: e, ours: e.recovery.resumed}
	if err := r.replay(saved.LogOffset, end); err != nil {
		return err
	}
	e.recovery.Replayed = end - max(saved.LogOffset, e.log.Status().First)
	if !e.cfg.Log.ReadOnly {
		if err := e.openReserve(); err != nil {
			return err
		}
	}
	if !e.recovery.resumed {
		if err := r.useOldFiles(); err != nil {
			return err
		}
	}
	if err := e.openIndexes(marks, saved.LogOffset, end); err != nil {
		return err
	}
	e.dedup.Expire(time.Now().UnixMilli(), math.MaxInt)
	e.checkpointedAt, e.checkpointFrom = saved.LogOffset, saved.LogOffset
	e.savedTo.Store(saved.LogOffset)
	e.logRecovery()
	if err := e.measureOverhead(); err != nil || e.cfg.Log.ReadOnly || e.cfg.repairing {
		return err
	}
	if e.recovery.Replayed > 0 || e.indexesReplaced {
		e.checkpointer.ask()
	}
	if err := e.takeOver(); !errs.IsFull(err) { // the sweep tries again
		return err
	}
	return nil
}

// openIndexes resumes each index and fills in what the log has had since from.
func (e *Engine) openIndexes(saved map[queueLife]savedIndex, from, end int64) error {
	if dropped := e.takeDropped(); !e.cfg.Log.ReadOnly {
		e.removeIndexes(dropped)
	}
	var jobs []*indexJob
	for _, q := range e.state.Queues() {
		job := &indexJob{q: q, next: q.First.Load(), goal: q.Next}
		// An index matters only if some message that it had is still live.
		if was := saved[lifeOf(q)]; was.next > job.next {
			index, err := e.resumeIndex(q, was)
			if err != nil {
				return err
			}
			if index == nil {
				from, e.indexesReplaced = 0, true
				e.recovery.RebuiltIndexes++
			} else if _, next := index.Bounds(); next > job.next {
				job.index, job.next = index, next
			}
			if job.next < was.next { // the checkpoint was saved on a full disk
				from, e.indexesReplaced = min(from, e.indexedTo), true
			}
		}
		if job.index == nil {
			job.index = e.newIndex(q, job.next)
		}
		q.Index.Store(job.index)
		q.Visible.Store(q.Next)
		if job.next < job.goal && !e.cfg.verifying {
			jobs = append(jobs, job)
		}
	}
	e.indexedTo = from
	return e.reindex(jobs, from, end)
}

// resumeIndex returns nil if the index has to be rebuilt.
func (e *Engine) resumeIndex(q *state.Queue, was savedIndex) (*consumequeue.Queue, error) {
	if len(was.mark) == 0 || was.next > q.Next {
		return nil, nil
	}
	index, err := consumequeue.Resume(e.indexDir(q), was.mark)
	if damage, ok := errors.AsType[*commitlog.CorruptError](err); ok && len(e.recovery.indexDamage) < maxListed {
		e.recovery.indexDamage = append(e.recovery.indexDamage, damage)
	}
	if errors.Is(err, errs.ErrCorrupt) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if first, next := index.Bounds(); first > q.First.Load() || next > was.next {
		return nil, nil
	}
	return index, nil
}

func (e *Engine) logRecovery() {
	r, log := &e.recovery, e.cfg.Logger
	if len(r.BadCheckpoints) > 0 && !r.Adopted {
		log.Warn("checkpoint files were missing or damaged; using the other or the log", "files", r.BadCheckpoints)
	}
	if r.TornBytes > 0 {
		log.Warn("the log had a torn tail", "bytes", r.TornBytes, "copy", r.TornFile)
	}
	if len(r.Damage) > 0 {
		log.Error("the log is damaged; see Verify and Repair", "places", len(r.Damage), "first", r.Damage[0])
	}
	if newest := time.UnixMilli(e.storedAt); time.Until(newest) > time.Minute {
		log.Warn("the clock is behind the newest store time; until it catches up, store times and MaxAge stand still", "newest", newest)
	}
	if r.Replayed > 0 || r.RebuiltIndexes > 0 {
		log.Info("recovered", "replayedBytes", r.Replayed, "rebuiltIndexes", r.RebuiltIndexes, "fromRocketMQ", r.Adopted)
	}
}
