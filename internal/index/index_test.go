package index_test

import (
	"math"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/recovery"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/rig"
	"github.com/millrace/millrace/internal/vfs"
)

// checkpoint saves one that writes at most limit indexes, and returns its marks.
func checkpoint(t *testing.T, r *rig.Rig, limit int) index.Marks {
	t.Helper()
	synctest.Wait()
	capture, marks, err := r.Indexes.Save(t.Context(), limit)
	check.OK(t, err)
	data := recovery.Encode(capture, marks, r.Journal.IndexFileSize)
	check.OK(t, r.Journal.Backstage.SaveCheckpoint(t.Context(), capture.End, data))
	return marks
}

func firstFile(r *rig.Rig, topic string) string {
	return vfs.OffsetPath(r.Journal.IndexDir(r.Queue(topic)), 0)
}

func TestIndexesThatSaveLeavesOutAreFilledFromTheLog(t *testing.T) {
	topics := []string{"a", "b", "c", "new"}
	for limit := range len(topics) + 1 {
		rig.Run(t, func(t *testing.T, r *rig.Rig) {
			for _, topic := range topics[:3] {
				r.Put(topic, "before")
			}
			wholeTo := checkpoint(t, r, math.MaxInt).IndexedTo
			r.Put("new", "before")
			for _, topic := range topics {
				r.Put(topic, "after")
			}
			if limit == len(topics) {
				wholeTo = r.Journal.Log.End()
			}
			check.Equal(t, checkpoint(t, r, limit).IndexedTo, wholeTo)

			r.Crash(uint64(limit))
			check.Equal(t, r.Opened.Replayed, 0)
			check.Equal(t, r.Opened.Indexes.Rebuilt, 0)
			for _, topic := range topics {
				check.Equal(t, r.Bodies(topic), []string{"before", "after"})
			}
		})
	}
}

func TestSaveWritesOnlyTheIndexesThatHaveGrown(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Put("idle", "one")
		r.Put("busy", "one")
		checkpoint(t, r, math.MaxInt)
		r.Put("busy", "two")

		idleDir := r.Journal.IndexDir(r.Queue("idle"))
		r.Disk.SetHook(func(op, name string) error {
			if strings.HasPrefix(name, idleDir) {
				t.Errorf("%s of %s, which has not changed", op, name)
			}
			return nil
		})
		check.Equal(t, checkpoint(t, r, 1).IndexedTo, r.Journal.Log.End())
		r.Disk.SetHook(nil)
	})
}

func TestSkipToAgreesWithALinearSearch(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		// More than the cursor's window, with the last of them only in memory.
		const inFiles, count = 1050, 1100
		var logOffsets []int64
		for i := range count {
			if i == inFiles {
				check.OK(t, r.Indexes.Spill())
			}
			logOffsets = append(logOffsets, r.PutMessage(codec.Message{Topic: "orders"}).LogOffset)
		}
		cursor := r.Indexes.Cursor()
		cursor.MoveTo(r.Queue("orders"))
		places := []int64{0, 1, 2, 8, 9, 10, 73, 1023, 1024, inFiles - 1, inFiles, count - 1}
		for i, lo := range places {
			for _, hi := range []int64{lo, places[(i+len(places))/2], count} {
				for _, place := range places {
					for _, target := range []int64{logOffsets[place], logOffsets[place] + 1} {
						want := lo
						for want < hi && logOffsets[want] < target {
							want++
						}
						got, err := cursor.SkipTo(lo, hi, target)
						check.OK(t, err)
						check.That(t, got == want, "SkipTo(%d, %d, %d) is %d, want %d", lo, hi, target, got, want)
					}
				}
			}
		}
	})
}

func TestOneReadRebuildsEveryDamagedIndexAndNoOther(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		bodies := rig.Numbered(5, 0)
		for _, topic := range []string{"read", "unread", "intact"} {
			r.Put(topic, bodies...)
		}
		r.Reopen()
		synctest.Wait()
		r.Flip(firstFile(r, "read"), 2*consumequeue.EntrySize)
		r.Flip(firstFile(r, "unread"), 2*consumequeue.EntrySize)
		intact := r.Queue("intact").Index.Load()

		check.Equal(t, r.Bodies("read"), bodies)
		check.Equal(t, r.Bodies("unread"), bodies)
		check.Equal(t, r.Indexes.Generation(), 1)
		check.That(t, r.Queue("intact").Index.Load() == intact, "an intact index was replaced")
	})
}

func TestARebuiltIndexKeepsThePlaceOfADamagedRecord(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Put("orders", "first")
		lost := r.PutMessage(codec.Message{Topic: "orders", Body: []byte("lost")})
		last := r.PutMessage(codec.Message{Topic: "orders", Body: []byte("last")})
		r.DamageBody(lost.LogOffset)
		check.OK(t, r.Indexes.Rebuild(func(*state.Queue) bool { return true }))

		entry, err := r.Indexes.EntryAt(r.Queue("orders"), lost.Offset)
		check.OK(t, err)
		check.Equal(t, entry, consumequeue.Entry{LogOffset: lost.LogOffset})
		entry, err = r.Indexes.EntryAt(r.Queue("orders"), last.Offset)
		check.OK(t, err)
		check.Equal(t, entry.LogOffset, last.LogOffset)
	})
}

func TestADeletedTopicLosesItsIndexFilesAndNothingElse(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Put("orders", "one")
		check.OK(t, r.Indexes.Spill())
		dir := r.Journal.TopicDir(r.Queue("orders").Topic)
		check.OK(t, check.Err(r.Disk.Size(firstFile(r, "orders"))))
		check.OK(t, vfs.WriteFile(r.Disk, filepath.Join(dir, "notes"), nil))

		check.OK(t, r.Topics.Delete(t.Context(), "orders"))
		check.OK(t, r.Indexes.Spill())
		left, err := r.Disk.List(dir)
		check.OK(t, err)
		check.Equal(t, left, []vfs.Entry{{Name: "notes"}})
	})
}
