package storetest

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/vfs"
)

// invert damages a byte of the log, or mends it again.
func (f *fixture) invert(logOffset int64) {
	f.t.Helper()
	at := logOffset % f.opts.SegmentSize
	check.OK(f.t, vfs.With(f.disk, check.Segment(f.dir, logOffset-at), vfs.Write, func(file vfs.File) error {
		b := []byte{0}
		check.OK(f.t, check.Err(file.ReadAt(b, at)))
		return check.Err(file.WriteAt([]byte{^b[0]}, at))
	}))
}

func (f *fixture) invertWhileClosed(logOffset int64) {
	f.t.Helper()
	f.close()
	f.invert(logOffset)
	f.open()
	pass(time.Second)
}

// putReminder returns the log offset of its body.
func (f *fixture) putReminder() int64 {
	m := millrace.Message{Topic: "orders", ID: "reminder", Body: []byte("reminder"), DeliverAt: time.Now().Add(time.Hour)}
	return f.send(m).LogOffset + record.AtBody
}

func TestABackupStillDeliversADelayThatItsSourceCouldNot(t *testing.T) {
	for name, c := range map[string]struct {
		harm   func(f *fixture, logOffset int64)
		backup error
	}{
		"it is damaged":       {func(f *fixture, at int64) { f.damage(at) }, nil},
		"its segment is lost": {func(f *fixture, _ int64) { f.removeAll(check.Segment(f.dir, 0)) }, millrace.ErrCorrupt},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
				standby := filepath.Join(filepath.Dir(f.dir), "standby")
				at := f.send(millrace.Message{Topic: "orders", Body: []byte("reminder"), DeliverAt: time.Now().Add(time.Hour)}).LogOffset
				f.dilute("kept1")
				check.OK(t, f.Backup(f.ctx, standby))
				f.close()
				c.harm(f, at)
				f.open()
				pass(time.Hour)
				check.Equal(t, [2]int64{f.Stats().Undeliverable, f.Stats().PendingDelays}, [2]int64{1, 0})
				f.checkPending()
				for _, restart := range []func(){func() {}, f.reopen, f.crash} {
					restart()
					f.dilute("kept2", "kept3")
					check.Equal(t, errors.Is(f.Backup(f.ctx, standby), c.backup), true)
				}

				restored := openAt(t, standby, f.opts)
				for _, restart := range []func(){func() {}, restored.reopen, restored.forgetCaches} {
					restart()
					pass(time.Second)
					restored.checkBodies(orders, "reminder")
				}
				restored.close()

				f.close()
				report, err := millrace.Repair(f.ctx, f.dir)
				check.OK(t, err)
				check.Equal(t, report.LostPending, 1)
				f.verify()
			})
		})
	}
}

func TestADelayThatReplayFindsDamagedIsKept(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
		standby := filepath.Join(filepath.Dir(f.dir), "standby")
		body := f.putReminder()
		f.put("busy", numbered(8, 1000)...)
		check.OK(t, f.Backup(f.ctx, standby))
		f.invert(body)
		f.crash()
		check.Equal(t, len(f.Recovery().Damage), 1)
		pass(time.Hour)
		f.dilute("kept1", "kept2")
		check.OK(t, f.Backup(f.ctx, standby))
		restored := openAt(t, standby, f.opts)
		pass(time.Second)
		restored.checkBodies(orders, "reminder")
	})
}

func TestReplayDoesNotScheduleARecordThatIsOutOfPlace(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
		first, second := f.putReminder()-record.AtBody, f.putReminder()-record.AtBody
		f.put("orders", "plain")
		f.close()
		check.OK(t, vfs.With(f.disk, check.Segment(f.dir, 0), vfs.Write, func(file vfs.File) error {
			b := make([]byte, second-first)
			check.OK(t, check.Err(file.ReadAt(b, second)))
			check.OK(t, check.Err(file.WriteAt(make([]byte, len(b)), second)))
			return check.Err(file.WriteAt(b, first))
		}))
		f.open()
		f.forgetCaches()
		check.Equal(t, f.Stats().PendingDelays, 0)
	})
}

func TestReplayDoesNotStrandADeliveredMessageAgain(t *testing.T) {
	for _, packed := range []bool{false, true} {
		simulate(t, millrace.Options{SegmentSize: 16 * small}, func(t *testing.T, f *fixture) {
			body := f.putReminder()
			if packed {
				f.put("keep", "x")
			}
			f.put("busy", numbered(70, 1000)...)
			f.put("keep", numbered(60, 1000)...)
			f.put("orders", "plain")
			f.invertWhileClosed(body)
			pass(time.Hour) // the op that strands it is among messages that stay
			f.put("keep", numbered(60, 1000)...)
			f.put("busy", numbered(140, 1000)...)
			f.invertWhileClosed(body)
			f.checkLogged("can be read again")
			for range 3 {
				f.dilute("kept1", "kept2", "kept3")
			}
			f.forgetCaches()
			f.checkBodies(orders, "plain", "reminder")
			check.OK(t, f.Reclaim(f.ctx))
			f.verify()
		})
	}
}

func TestAStrandedDelayCanBeCancelledOnceItCanBeRead(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
		body := f.putReminder()
		f.invertWhileClosed(body)
		pass(time.Hour)
		for _, restart := range []func(){func() {}, f.forgetCaches, f.reopen} {
			restart()
			pass(time.Second)
			check.Is(t, f.Cancel(f.ctx, "orders", "reminder"), millrace.ErrCorrupt, "CRC")
		}
		f.checkLogged("still keep their segments")
		f.invert(body)
		check.OK(t, f.Cancel(f.ctx, "orders", "reminder"))
		f.forgetCaches()
		pass(time.Second)
		f.checkBodies(orders)
	})
}

func TestDeleteTakesADamagedRetryOrSaysThatItCannot(t *testing.T) {
	for _, c := range []struct {
		at        int64
		wait      time.Duration
		err       error
		delivered []string
	}{
		{at: record.AtBody},
		{at: record.AtBody, wait: 2 * time.Hour},
		{at: record.AtFlag, wait: 2 * time.Hour, err: millrace.ErrCorrupt, delivered: []string{"secret"}},
	} {
		simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
			f.put("orders", "secret")
			failing := f.consume(billing, failOn("secret", millrace.RetryAfter(time.Hour, nil)))
			pass(time.Second)
			failing.stop(t)
			at := check.All(t, f.Pending("orders"))[0].LogOffset + c.at
			f.invertWhileClosed(at)
			pass(c.wait)
			check.Equal(t, errors.Is(f.Delete(f.ctx, orders, 0), c.err), true)
			f.checkBodies(orders)

			f.invertWhileClosed(at)
			after := f.consume(billing, nil)
			pass(2 * time.Hour)
			after.stop(t)
			check.Equal(t, after.bodies(), c.delivered)
		})
	}
}
