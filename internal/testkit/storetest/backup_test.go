package storetest

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/vfs"
)

func TestBackupWhileWritesAndRetentionGoOn(t *testing.T) {
	f := open(t, millrace.Options{Flush: millrace.FlushAsync, SegmentSize: 4 * small, Retention: millrace.Retention{MaxBytes: 256 << 10}})
	all, done, standby := numbered(3000, 500), make(chan error, 1), t.TempDir()
	f.send(millrace.Message{Topic: "later", DeliverAt: time.Now().Add(time.Hour)})
	f.put("orders", all[0])
	go func() {
		var err error
		for _, body := range all[1:] {
			err = errors.Join(err, check.Err(f.Put(f.ctx, millrace.Message{Topic: "orders", Body: []byte(body)})))
		}
		done <- err
	}()
	for last := false; !last; {
		last = len(done) > 0
		_, acknowledged, err := f.Bounds(orders)
		check.OK(t, errors.Join(err, f.Backup(f.ctx, standby)))
		b := openAt(t, standby, millrace.Options{ReadOnly: !last})
		first, next, err := b.Bounds(orders)
		check.OK(t, err)
		b.checkBodies(orders, all[first:max(next, acknowledged)]...)
		check.Equal(t, b.Stats().PendingDelays, 1)
		b.close()
		b.verify()
	}
	check.OK(t, <-done)
}

func TestBackupCopiesOnlyWhatIsNew(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
		standby := filepath.Join(filepath.Dir(f.dir), "standby")
		f.put("orders", numbered(100, 1000)...)
		check.OK(t, f.Backup(f.ctx, standby))
		f.put("orders", "new")
		var writes atomic.Int32
		f.disk.SetHook(func(op, name string) error {
			if op == "write" && strings.HasPrefix(name, filepath.Join(standby, "commitlog")) {
				writes.Add(1)
			}
			return nil
		})
		check.OK(t, f.Backup(f.ctx, standby))
		check.Equal(t, writes.Load(), 1)
		openAt(t, standby, millrace.Options{}).checkBounds(orders, 0, 101)
	})
}

func TestBackupRefusesWhatIsNotItsOwn(t *testing.T) {
	f, other, cluttered, promoted := open(t, millrace.Options{}), open(t, millrace.Options{}), t.TempDir(), t.TempDir()
	f.put("orders", "a")
	other.put("orders", "b")
	other.close()
	check.OK(t, errors.Join(os.WriteFile(filepath.Join(cluttered, "notes.txt"), nil, 0o644), f.Backup(f.ctx, promoted)))
	b := openAt(t, promoted, millrace.Options{})
	b.put("orders", "c")
	check.Is(t, f.Backup(f.ctx, promoted), millrace.ErrLocked)
	b.close()
	for dir, why := range map[string]string{other.dir: "another store", cluttered: "notes.txt", promoted: "written to"} {
		before := check.Tree(t, dir)
		check.Is(t, f.Backup(f.ctx, dir), millrace.ErrInvalid, why)
		check.Equal(t, check.Tree(t, dir), before)
	}
	check.Is(t, f.Backup(f.ctx, filepath.Join(f.dir, "inside")), millrace.ErrInvalid, "within")
}

func checkStandby(t *testing.T, dir string, want ...string) {
	t.Helper()
	b := openAt(t, dir, millrace.Options{ReadOnly: true})
	b.checkBodies(orders, want...)
	b.close()
	b.verify()
}

func TestBackupGoesOnOnlyWithinOneHistory(t *testing.T) {
	for _, dropsAll := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) { // whose clock gives both histories the same times
			f, standby := open(t, millrace.Options{SegmentSize: small}), t.TempDir()
			f.put("orders", "both")
			check.OK(t, f.Backup(f.ctx, standby))
			f.close()
			twin := openAt(t, check.Copy(t, f.dir), f.opts)
			f.open()
			f.put("orders", "ours")
			check.OK(t, f.Backup(f.ctx, standby))
			twin.put("orders", "twin")
			for _, f := range []*fixture{f, twin} {
				f.put("orders", numbered(10, 1000)...)
				if dropsAll {
					check.OK(t, errors.Join(f.Trim(f.ctx, orders, millrace.Newest), f.Reclaim(f.ctx)))
				}
				f.reopen()
			}
			before := check.Tree(t, standby)
			check.Is(t, twin.Backup(f.ctx, standby), millrace.ErrInvalid)
			check.Equal(t, check.Tree(t, standby), before)
			check.OK(t, f.Backup(f.ctx, standby))
			checkStandby(t, standby, bodies(f.records(orders))...)
		})
	}
}

func TestABackupWithNoNoteIsCompared(t *testing.T) {
	f, standby := open(t, millrace.Options{SegmentSize: small}), t.TempDir()
	all := numbered(20, 1000)
	f.put("orders", all[:10]...)
	check.OK(t, f.Backup(f.ctx, standby))
	f.put("orders", all[10:]...)
	check.Flip(t, check.Segment(standby, small), 200, 0)
	check.OK(t, os.Remove(filepath.Join(f.dir, "state", "backups")))
	check.OK(t, f.Backup(f.ctx, standby))
	checkStandby(t, standby, all...)
}

func TestABackupGetsBackWhatItHasLost(t *testing.T) {
	f, standby := open(t, millrace.Options{SegmentSize: small}), t.TempDir()
	all := numbered(20, 1000)
	f.put("orders", all...)
	check.OK(t, f.Backup(f.ctx, standby))
	check.OK(t, errors.Join(os.Remove(check.Segment(standby, 0)), os.Truncate(check.Segment(standby, small), 1500)))
	check.OK(t, f.Backup(f.ctx, standby))
	checkStandby(t, standby, all...)
}

func TestDamageInTheSourceNeverMakesABackupWorse(t *testing.T) {
	firstPack := func(f *fixture) string {
		packs, err := filepath.Glob(filepath.Join(f.dir, "commitlog", "*pack"))
		check.That(f.t, err == nil && len(packs) > 0, "nothing is packed")
		return packs[0]
	}
	for name, harm := range map[string]func(*fixture, string){
		"a segment is lost":     func(f *fixture, _ string) { check.OK(f.t, os.Remove(check.Segment(f.dir, 2*small))) },
		"a packed file is lost": func(f *fixture, _ string) { check.OK(f.t, os.Remove(firstPack(f))) },
		"a packed file is short": func(f *fixture, standby string) {
			check.OK(f.t, errors.Join(f.Backup(f.ctx, standby), os.Truncate(firstPack(f), 500)))
		},
		"a new packed file is damaged": func(f *fixture, _ string) { check.Flip(f.t, firstPack(f), 200, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			f, standby := open(t, millrace.Options{SegmentSize: small}), t.TempDir()
			all := numbered(20, 1000)
			f.put("orders", all...)
			check.OK(t, errors.Join(f.Backup(f.ctx, standby), f.Delete(f.ctx, orders, 1), f.Reclaim(f.ctx)))
			harm(f, standby)
			f.reopen()
			f.put("orders", "later")
			for range 2 {
				check.Is(t, f.Backup(f.ctx, standby), millrace.ErrCorrupt)
				checkStandby(t, standby, slices.Concat(all[:1], all[2:], []string{"later"})...)
			}
			f.close()
			check.OK(t, check.Err(millrace.Repair(f.ctx, f.dir)))
			f.open()
			check.OK(t, f.Backup(f.ctx, standby))
		})
	}
}

func TestABackupNamesDamageUntilItIsMended(t *testing.T) {
	f, standby := open(t, millrace.Options{SegmentSize: small}), t.TempDir()
	at := f.put("orders", "a", "b", "c")[1].LogOffset + 88
	check.Flip(t, check.Segment(f.dir, 0), at, 0)
	for range 2 {
		check.Is(t, f.Backup(f.ctx, standby), millrace.ErrCorrupt, check.Segment(f.dir, 0))
	}
	check.Flip(t, check.Segment(f.dir, 0), at, 0)
	check.OK(t, f.Backup(f.ctx, standby))
	checkStandby(t, standby, "a", "b", "c")
}

func TestAnOutdatedReadOnlyStoreLeavesABackupAlone(t *testing.T) {
	f, standby := open(t, millrace.Options{SegmentSize: small}), t.TempDir()
	all := numbered(20, 1000)
	f.put("orders", all...)
	reader := openAt(t, f.dir, millrace.Options{ReadOnly: true})
	check.OK(t, errors.Join(reader.Backup(f.ctx, standby), f.Delete(f.ctx, orders, 4), f.Reclaim(f.ctx)))
	for range 2 {
		check.Is(t, reader.Backup(f.ctx, standby), millrace.ErrOutOfRange)
		checkStandby(t, standby, all...)
		reader.records(orders) // which finds the packed file
	}
}

func TestABackupKeepsWhatARebuiltIndexCannotPlace(t *testing.T) {
	f, standby := open(t, millrace.Options{SegmentSize: small}), t.TempDir()
	all := numbered(20, 1000)
	f.put("orders", all...)
	check.OK(t, f.Backup(f.ctx, standby))
	f.close()
	check.OK(t, errors.Join(os.Remove(check.Segment(f.dir, 2*small)), os.RemoveAll(filepath.Join(f.dir, "consumequeue"))))
	check.Flip(t, check.Segment(f.dir, 3*small), 200, 0)
	f.open()
	check.Is(t, f.Backup(f.ctx, standby), millrace.ErrCorrupt)
	checkStandby(t, standby, all...)
}

func TestABackupThatEndsWithinADamagedPackedFile(t *testing.T) {
	f, standby := open(t, millrace.Options{SegmentSize: 16 * small}), t.TempDir()
	all := numbered(80, 1000)
	f.put("orders", all[:3]...)
	check.OK(t, f.Backup(f.ctx, standby))
	f.put("orders", all[3:]...)
	check.OK(t, errors.Join(f.Delete(f.ctx, orders, 30), f.Reclaim(f.ctx)))
	check.Flip(t, f.packs()[0], 200, 0)
	f.reopen()
	check.Is(t, f.Backup(f.ctx, standby), millrace.ErrCorrupt, "stays as it was")
	checkStandby(t, standby, all[:3]...)
	f.close()
	check.OK(t, check.Err(millrace.Repair(f.ctx, f.dir)))
	f.open()
	check.OK(t, f.Backup(f.ctx, standby))
	checkStandby(t, standby, bodies(f.records(orders))...)
}

func TestANoteThatOutlivesItsLogProvesNothing(t *testing.T) {
	f, standby := open(t, millrace.Options{SegmentSize: small}), t.TempDir()
	f.put("orders", "both")
	f.close()
	twin := openAt(t, check.Copy(t, f.dir), f.opts)
	f.open()
	f.put("orders", "ours")
	twin.put("orders", "twin", "twin")
	check.OK(t, f.Backup(f.ctx, standby))
	notes := filepath.Join("state", "backups")
	check.OK(t, os.Rename(filepath.Join(f.dir, notes), filepath.Join(twin.dir, notes)))
	check.Is(t, twin.Backup(f.ctx, standby), millrace.ErrInvalid, "another history")

	// Nor does the lack of one.
	check.OK(t, openAt(t, f.dir, millrace.Options{ReadOnly: true}).Backup(f.ctx, standby))
	twin.put("orders", numbered(10, 1000)...)
	check.OK(t, errors.Join(twin.Trim(f.ctx, orders, millrace.Newest), twin.Reclaim(f.ctx)))
	check.Is(t, twin.Backup(f.ctx, standby), millrace.ErrInvalid, "no note")
	checkStandby(t, standby, "both", "ours")
}

func TestABackupNoticesThatItsSourceWasMovedMeanwhile(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
		f.put("orders", "a")
		ctx := millrace.WithProgress(f.ctx, func(done, total int64) {
			if done == total {
				check.OK(t, vfs.IgnoreMissing(f.disk.Rename(f.dir, f.dir+".moved")))
			}
		})
		check.Is(t, f.Backup(ctx, filepath.Join(filepath.Dir(f.dir), "standby")), millrace.ErrFailed)
	})
}

func TestABareLogRemovesNothingFromAStoresBackup(t *testing.T) {
	f, standby := open(t, millrace.Options{SegmentSize: small}), t.TempDir()
	all := numbered(20, 1000)
	f.put("orders", all...)
	check.OK(t, errors.Join(f.Backup(f.ctx, standby), f.Close(), os.Remove(check.Segment(f.dir, 0))))
	log, err := commitlog.Open(f.dir, &commitlog.Options{ReadOnly: true})
	check.OK(t, err)
	check.OK(t, errors.Join(log.Backup(f.ctx, standby, log.Recovery().Checkpoint), log.Close()))
	openAt(t, standby, millrace.Options{}).checkBodies(orders, all...)
}
