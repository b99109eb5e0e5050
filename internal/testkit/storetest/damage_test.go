package storetest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/simdisk"
	"github.com/millrace/millrace/internal/vfs"
)

// checkDamage sees that just the records in a range of log offsets are errors,
// and that puts go on after them.
func (f *fixture) checkDamage(records []millrace.Record, from, to int64) (lost []int64) {
	f.t.Helper()
	n := 0
	for got, err := range f.Read(orders, 0) {
		want := records[n]
		if n++; want.LogOffset >= to || want.LogOffset+int64(want.Size) <= from {
			check.OK(f.t, err)
			check.Equal(f.t, got, want)
			continue
		}
		damage, ok := errors.AsType[*millrace.CorruptError](err)
		check.That(f.t, ok && got.Offset == want.Offset && got.Body == nil, "damage at %d, offset %d: got %+v, %v", from, want.Offset, got, err)
		check.Equal(f.t, damage.File, check.Segment(f.dir, damage.LogOffset-damage.Offset))
		check.That(f.t, damage.LogOffset > from-int64(2*want.Size) && damage.LogOffset <= to, "damage from %d to %d is placed at %d", from, to, damage.LogOffset)
		lost = append(lost, want.Offset)
	}
	check.That(f.t, n == len(records), "damage at %d: read %d of %d", from, n, len(records))
	check.Equal(f.t, f.put("orders", "more")[0].Offset, int64(n))
	return lost
}

// flip flips a bit in the log on a simulated disk.
func (f *fixture) flip(logOffset int64, bit int) {
	pos := logOffset % f.opts.SegmentSize
	check.OK(f.t, vfs.With(f.disk, check.Segment(f.dir, logOffset-pos), vfs.Write, func(file vfs.File) error {
		var b [1]byte
		_, err := file.ReadAt(b[:], pos)
		return errors.Join(err, check.Err(file.WriteAt([]byte{b[0] ^ 1<<bit}, pos)))
	}))
}

func TestAFlippedBitCostsOneMessage(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
		for _, body := range numbered(5, 0) {
			f.send(millrace.Message{Topic: "orders", Body: []byte(body), Tag: "tag"})
		}
		records := f.records(orders)
		f.close()
		intact := f.disk
		for _, victim := range []millrace.Record{records[0], records[2], records[4]} {
			for at := victim.LogOffset; at < victim.LogOffset+int64(victim.Size); at++ {
				for _, cache := range []string{"none", "consumequeue", "state"} {
					if cache == "state" && victim.Offset == 4 {
						continue // with no checkpoint, a bad last record is a torn tail
					}
					f.mount(intact.Kill())
					f.flip(at, int(at%8))
					f.removeAll(filepath.Join(f.dir, cache))
					f.open()
					check.Equal(t, f.checkDamage(records, at, at+1), []int64{victim.Offset})
					f.close()
				}
			}
		}
	})
}

func TestVerifyAndRepair(t *testing.T) {
	const segment = 4 * small
	source := open(t, millrace.Options{SegmentSize: segment, Flush: millrace.FlushAsync})
	source.put("orders", numbered(200, 300)...)
	records := source.records(orders)
	source.close()
	for name, c := range map[string]struct {
		from, to int64
		spoil    func(file string)
	}{
		"zeroed page":     {segment + small, segment + 2*small, func(file string) { check.Zero(t, file, small, small) }},
		"missing segment": {segment, 2 * segment, func(file string) { check.OK(t, os.Remove(file)) }},
		"short segment":   {segment + 1000, 2 * segment, func(file string) { check.OK(t, os.Truncate(file, 1000)) }},
	} {
		for _, cache := range []string{"none", "consumequeue", "state"} {
			t.Run(name+"/without "+cache, func(t *testing.T) {
				dir := check.Copy(t, source.dir)
				c.spoil(check.Segment(dir, segment))
				check.OK(t, os.RemoveAll(filepath.Join(dir, cache)))
				f := openAt(t, dir, source.opts)
				lost := f.checkDamage(records, c.from, c.to)
				want := []millrace.Loss{{Queue: orders, From: lost[0], To: lost[len(lost)-1] + 1}}
				consumer := f.consume(billing, nil)
				check.Is(t, <-consumer.done, millrace.ErrCorrupt)
				f.checkCommitted("billing", orders, lost[0])
				check.Is(t, check.Err(millrace.Repair(f.ctx, dir)), millrace.ErrLocked)
				f.close()

				before := check.Tree(t, dir)
				report, err := millrace.Verify(f.ctx, dir)
				check.Is(t, err, millrace.ErrCorrupt, check.Segment(dir, segment))
				check.Equal(t, report.Lost, want)
				check.Equal(t, check.Tree(t, dir), before)
				report, err = millrace.Repair(f.ctx, dir)
				check.OK(t, err)
				check.Equal(t, report.Lost, want)
				f.verify()

				f.open()
				f.forgetCaches()
				survivors := append(slices.Delete(bodies(records), int(want[0].From), int(want[0].To)), "more")
				f.checkBodies(orders, survivors...)
				check.Is(t, check.Err(f.Get(orders, lost[0])), millrace.ErrNotFound)
				f.verify()
			})
		}
	}
}

func TestDamagedCachesCostNothing(t *testing.T) {
	source := open(t, millrace.Options{SegmentSize: small, Flush: millrace.FlushAsync})
	source.put("other", "a")
	source.put("orders", numbered(150, 0)...)
	source.close()
	older := check.Copy(t, source.dir)
	source.open()
	source.put("orders", numbered(150, 0)...)
	check.OK(t, source.CommitOffset(source.ctx, "billing", orders, 7))
	want := source.records(orders)
	source.close()
	newer := check.Copy(t, source.dir)
	source.open()
	source.put("orders", "from the future")
	source.close()

	index, a, b := filepath.Join("consumequeue", "orders", "0", fmt.Sprintf("%020d", 0)), filepath.Join("state", "checkpoint.a"), filepath.Join("state", "checkpoint.b")
	replace := func(name, from string) {
		check.OK(t, errors.Join(os.RemoveAll(name), os.CopyFS(name, os.DirFS(filepath.Join(from, name)))))
	}
	for name, c := range map[string]struct {
		spoil          func()
		verifies       bool
		badCheckpoints int
	}{
		"index ahead":          {func() { replace("consumequeue", source.dir) }, true, 0},
		"index behind":         {func() { replace("consumequeue", older) }, false, 0},
		"index flipped":        {func() { check.Flip(t, index, 47, 3) }, false, 0},
		"index zeroed":         {func() { check.Zero(t, index, 0, 512) }, false, 0},
		"index cut":            {func() { check.OK(t, os.Truncate(index, 33)) }, false, 0},
		"one index deleted":    {func() { check.OK(t, os.RemoveAll(filepath.Dir(index))) }, false, 0},
		"all indexes deleted":  {func() { check.OK(t, os.RemoveAll("consumequeue")) }, false, 0},
		"checkpoints older":    {func() { replace("state", older) }, true, 0},
		"checkpoint zeroed":    {func() { check.Zero(t, a, 0, 60) }, true, 1},
		"checkpoint cut":       {func() { check.OK(t, os.Truncate(b, 30)) }, true, 1},
		"checkpoints are gone": {func() { check.OK(t, errors.Join(os.Remove(a), os.Remove(b))) }, false, 2},
	} {
		t.Run(name, func(t *testing.T) {
			dir := check.Copy(t, newer)
			t.Chdir(dir)
			c.spoil()
			report, err := millrace.Verify(t.Context(), dir)
			check.That(t, (err == nil) == c.verifies && len(report.Lost) == 0, "Verify: %v", err)
			repaired := check.Copy(t, dir)
			check.OK(t, errors.Join(check.Err(millrace.Repair(t.Context(), repaired)), check.Err(millrace.Verify(t.Context(), repaired))))
			f := openAt(t, dir, source.opts)
			check.Equal(t, len(f.Recovery().BadCheckpoints), c.badCheckpoints)
			check.Equal(t, f.records(orders), want)
			f.checkCommitted("billing", orders, 7)
			check.Equal(t, f.put("orders", "next")[0].Offset, 300)
			f.close()
			f.verify()
		})
	}
}

func TestADamagedDelayIsReported(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		due := time.Now().Add(time.Hour)
		r := f.send(millrace.Message{Topic: "orders", Body: []byte("lost"), DeliverAt: due})
		f.send(millrace.Message{Topic: "orders", Body: []byte("kept"), DeliverAt: due})
		f.reopen()
		check.OK(t, vfs.With(f.disk, check.Segment(f.dir, 0), vfs.Write, func(file vfs.File) error { return vfs.WriteZeros(file, r.LogOffset+88, 1) }))
		report, err := millrace.Verify(f.ctx, f.dir)
		check.Is(t, err, millrace.ErrCorrupt)
		check.Equal(t, report.LostPending, 1)
		pass(time.Hour)
		f.checkBodies(orders, "kept")
		check.Equal(t, f.Stats().Undeliverable, 1)
		f.checkLogged("cannot be delivered")
	})
}

func TestRepairSurvivesACutAtEveryStep(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
		all := numbered(30, 300)
		victim := f.put("orders", all...)[3]
		f.close()
		check.OK(t, vfs.With(f.disk, check.Segment(f.dir, 0), vfs.Write, func(file vfs.File) error {
			return errors.Join(vfs.WriteZeros(file, victim.LogOffset, 100), file.Sync())
		}))
		f.removeAll(filepath.Join(f.dir, "consumequeue"))
		var cuts list[*simdisk.Disk]
		disk := f.disk
		disk.SetHook(func(_, _ string) error {
			cuts.add(disk.Cut(rand.New(rand.NewPCG(uint64(len(cuts.all())), 0))))
			return nil
		})
		check.OK(t, check.Err(millrace.Repair(f.ctx, f.dir)))
		check.That(t, len(cuts.all()) > 20, "only %d steps", len(cuts.all()))
		for _, cut := range cuts.all() {
			f.mount(cut)
			check.OK(t, check.Err(millrace.Repair(f.ctx, f.dir)))
			f.verify()
			f.open()
			f.checkBodies(orders, slices.Delete(slices.Clone(all), 3, 4)...)
			f.close()
		}
	})
}

func TestLongRunsReportProgressAndStop(t *testing.T) {
	f := open(t, millrace.Options{Flush: millrace.FlushAsync})
	f.put("orders", numbered(10, 1<<20)...)
	for name, run := range map[string]func(context.Context) error{
		"Verify": func(ctx context.Context) error { return check.Err(millrace.Verify(ctx, f.dir)) },
		"Backup": func(ctx context.Context) error { return f.Backup(ctx, t.TempDir()) },
		"Export": func(ctx context.Context) error { return f.ExportRocketMQ(ctx, t.TempDir()) },
	} {
		var reports [][2]int64
		check.OK(t, run(millrace.WithProgress(f.ctx, func(done, total int64) { reports = append(reports, [2]int64{done, total}) })))
		last := reports[len(reports)-1]
		check.That(t, len(reports) >= 3 && last[0] == last[1] && last[1] > 10<<20, "%s reported %v", name, reports)
		ctx, cancel := context.WithCancel(f.ctx)
		check.Is(t, run(millrace.WithProgress(ctx, func(_, _ int64) { cancel() })), context.Canceled)
	}
}

func TestADamagedQueueIDCostsTheOtherQueueNothing(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small}, func(_ *testing.T, f *fixture) {
		f.createOrders(2)
		victim := f.put("orders", "a", "b", "c", "d", "e", "f")[2]
		f.close()
		f.flip(victim.LogOffset+15, 0) // it now claims the place of d
		f.open()
		f.forgetCaches()
		f.checkBodies(millrace.Queue{Topic: "orders", ID: 1}, "b", "d", "f")
		f.checkBounds(orders, 0, 3)
	})
}

func TestADamagedDeletionStillHolds(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
		f.put("orders", "old", "old")
		check.OK(t, f.CommitOffset(f.ctx, "billing", orders, 2))
		at := f.Stats().LogEnd
		check.OK(t, f.DeleteTopic(f.ctx, "orders"))
		f.put("orders", "a", "b", "c")
		f.flip(at+89, 0)
		f.forgetCaches()
		f.checkBodies(orders, "a", "b", "c")
		check.Is(t, check.Err(f.CommittedOffset("billing", orders)), millrace.ErrNotFound)
	})
}

func TestStateOutlivesADamagedSnapshot(t *testing.T) {
	simulate(t, retain(millrace.Retention{Consumed: true}), func(t *testing.T, f *fixture) {
		for _, topic := range []string{"orders", "other"} {
			f.put(topic, numbered(50, 500)...)
			check.OK(t, f.CommitOffset(f.ctx, "billing", millrace.Queue{Topic: topic}, 50))
		}
		pass(time.Minute)
		check.That(t, f.Stats().LogFirst > 0, "no segment has gone")
		f.flip(f.Stats().LogEnd-40, 0) // the snapshot is the last record
		f.crash()
		f.checkCommitted("billing", orders, 50)
		f.checkBounds(orders, 50, 50)
	})
}
