package space

import (
	"cmp"
	"path/filepath"

	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// Measure finds out what the directory takes besides the log, and tells the journal what that may
// come to.
func (k *Keeper) Measure() error {
	tally := k.j.Tally()
	checkpoints, rest, err := k.measureState()
	if err != nil {
		return err
	}
	k.stateBytes.Store(checkpoints + rest)

	var unmeasured []*state.Queue
	var indexes, oneState int64
	k.j.Walk(func(s *state.State, spend func(int)) {
		if k.limits.MaxBytes == 0 && k.measuredIndexes {
			return
		}
		oneState = state.PendingBytes * int64(s.Schedule.CancelledCount())
		for _, t := range s.Topics {
			oneState += s.BytesOf(t)
			pending := s.Schedule.Count(t.Name)
			for _, q := range t.Queues {
				bytes := k.indexes.Bytes(q)
				if bytes == 0 && pending > 0 { // which is to start it
					bytes, pending = journal.NewIndexBytes, pending-1
				}
				indexes += bytes
				if q.Filed.Load() < 0 {
					unmeasured = append(unmeasured, q)
				}
			}
			spend(len(t.Queues) * (1 + len(s.Subscriptions[t.Name])))
		}
	})
	const atOpen = 256 // which does not wait for them all
	k.measuredIndexes = k.opened || len(unmeasured) <= atOpen
	if !k.measuredIndexes {
		unmeasured = unmeasured[:atOpen]
	}
	k.opened = true
	for _, q := range unmeasured {
		indexes -= k.indexes.Bytes(q)
		if err := cmp.Or(k.j.CheckOpen(), k.indexes.Measure(q)); err != nil {
			return err
		}
		indexes += k.indexes.Bytes(q)
	}

	k.checkpointBytes, k.projectedBytes = checkpoints, 2*vfs.WholeBlocks(oneState+tally.IDBytes)
	ahead := min(k.limits.MaxReserve, k.j.SegmentSize/2)
	if k.j.Dense { // the rest of the newest segment and the next, though the two beyond the cap have one of those
		ahead = k.j.SegmentSize * 3 / 2
	}
	const rounding = 2 * vfs.BlockSize // the log and an index grow by bytes here, and by blocks on the disk
	nextSnapshot := oneState
	k.j.SetOverhead(max(k.checkpointBytes, k.projectedBytes)+rest+indexes+ahead+rounding+nextSnapshot, tally)
	k.measuredAt = tally
	return nil
}

// measureIfChanged does no I/O in an idle store.
func (k *Keeper) measureIfChanged() error {
	now, was := k.j.Tally(), &k.measuredAt
	if k.measuredIndexes && now.End == was.End && now.CacheWrites == was.CacheWrites && now.IDBytes == was.IDBytes {
		return nil
	}
	return k.Measure()
}

func (k *Keeper) measureState() (checkpoints, rest int64, err error) {
	fsys := k.j.FS
	for _, name := range layout.Checkpoints {
		used, err := fsys.Used(k.j.StatePath(name))
		if vfs.IgnoreMissing(err) != nil {
			return 0, 0, err
		}
		checkpoints += used
	}
	for _, name := range []string{"", layout.Keys, layout.Torn, layout.Damaged} {
		used, err := vfs.UsedBy(fsys, k.j.StatePath(name))
		if err != nil {
			return 0, 0, err
		}
		rest += used
	}
	for _, name := range []string{"", layout.CommitLog, layout.ConsumeQueue} {
		used, err := fsys.Used(filepath.Join(k.j.Dir, name))
		if vfs.IgnoreMissing(err) != nil {
			return 0, 0, err
		}
		rest += used
	}
	return checkpoints, max(rest-checkpoints, 0), nil
}

// DiskBytes estimates the space that the directory takes now. It does no I/O.
func (k *Keeper) DiskBytes() int64 {
	filled, reserved := k.j.Backstage.Space()
	return filled + reserved + k.j.Backstage.Ahead() + k.indexes.Filed() + k.stateBytes.Load()
}

// measures is what the sweeps remember of Measure.
type measures struct {
	measuredAt                      journal.Tally
	opened, measuredIndexes         bool
	checkpointBytes, projectedBytes int64 // what both take, and would if they were saved now
	shrunkAt, shrunkIDs             int64 // the log's end and the ids' size, when the caches were last shrunk
}
