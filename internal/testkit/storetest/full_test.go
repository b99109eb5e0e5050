package storetest

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
)

// full runs a test on a disk of two and a half segments. The reserve holds fewer
// records than one segment has messages.
func full(t *testing.T, r millrace.Retention, test func(*testing.T, *fixture)) {
	simulate(t, millrace.Options{SegmentSize: 3 << 20, Retention: r}, func(t *testing.T, f *fixture) {
		f.disk.SetFree(15 << 19)
		test(t, f)
		f.put("orders", numbered(1000, 1000)...)
		f.verify()
	})
}

func TestAFullDiskCanBeDrained(t *testing.T) {
	for _, mode := range modes {
		for _, segmentSize := range []int64{64 << 10, 8 << 20} {
			simulate(t, millrace.Options{Flush: mode, SegmentSize: segmentSize, Retention: millrace.Retention{Consumed: true}}, func(t *testing.T, f *fixture) {
				f.disk.SetFree(1 << 20)
				for range 3 {
					stored := f.fill("no space")
					check.That(t, stored > 500, "only %d messages fit", stored)
					f.reopen()
					check.Equal(t, len(f.records(orders)), stored)
					c := f.consume(billing, nil)
					pass(10 * time.Second)
					c.stop(t)
					check.Equal(t, len(c.bodies()), stored)
				}
			})
		}
	}
}

func TestAFullDiskDrainsAMessageAtATime(t *testing.T) {
	t.Run("expiring", func(t *testing.T) {
		full(t, millrace.Retention{MaxAge: 3 * time.Hour}, func(_ *testing.T, f *fixture) {
			for check.Err(f.Put(f.ctx, millrace.Message{Topic: "orders", Body: make([]byte, 1000)})) == nil {
				time.Sleep(time.Second)
			}
			pass(2 * time.Hour)
		})
	})
	t.Run("consumed", func(t *testing.T) {
		full(t, millrace.Retention{Consumed: true}, func(t *testing.T, f *fixture) {
			f.fill("no space")
			slow := func(context.Context, millrace.Record) error { time.Sleep(time.Second); return nil }
			c := f.consume(billing, slow)
			pass(2000*time.Second - time.Millisecond)
			c.stop(t)
			f.cutPower(1)
			f.checkCommitted("billing", orders, 2000)
			c = f.consume(billing, slow)
			pass(time.Hour)
			c.stop(t)
		})
	})
	t.Run("committed", func(t *testing.T) {
		full(t, millrace.Retention{Consumed: true}, func(t *testing.T, f *fixture) {
			for next := range int64(f.fill("no space")) {
				if check.OK(t, f.CommitOffset(f.ctx, "billing", orders, next)); next == 2500 {
					f.cutPower(1)
					f.checkCommitted("billing", orders, next)
					check.Equal(t, f.Recovery().RebuiltIndexes, 0)
					check.That(t, len(check.All(t, f.Read(orders, next))) > 3000, "the messages are gone")
				}
			}
		})
	})
}

func TestFailuresAndDelaysDoNotBlockAFullDisk(t *testing.T) {
	full(t, millrace.Retention{Consumed: true}, func(t *testing.T, f *fixture) {
		f.put("orders", "fails")
		f.send(millrace.Message{Topic: "orders", Body: make([]byte, 10_000), DeliverAt: time.Now().Add(time.Minute)})
		stored := f.fill("no space")
		c := f.consume(with(func(s *millrace.Subscription) { s.MaxRetries = 1 }), failOn("fails", errBoom))
		pass(time.Hour)
		check.Equal(t, len(c.bodies()), stored+3)
		f.checkBodies(deadLetters, "fails")
	})
}

func TestADiskThatFillsWhileSegmentsAreRecycled(t *testing.T) {
	for puts := 3000; puts < 3040; puts += 8 {
		opts := millrace.Options{Flush: millrace.FlushAsync, SegmentSize: 16 * small, Retention: millrace.Retention{Consumed: true}}
		simulate(t, opts, func(t *testing.T, f *fixture) {
			for i := range puts {
				f.put("orders", "a small message")
				if i%500 == 0 {
					check.OK(t, f.CommitOffset(f.ctx, "billing", orders, millrace.Newest))
					synctest.Wait()
				}
			}
			f.disk.SetFree(0)
			f.fill("no space")
			f.close()
		})
	}
}

func TestRedriveMovesWhatAFullDiskHasRoomFor(t *testing.T) {
	opts := millrace.Options{Retention: millrace.Retention{Consumed: true, MaxBytes: 3 << 20}}
	simulate(t, opts, func(t *testing.T, f *fixture) {
		const dead = 250
		f.put("orders", numbered(dead, 1000)...)
		sub := millrace.Subscription{Group: "g", Topic: "orders"}
		c := f.consume(sub, func(context.Context, millrace.Record) error { return millrace.DeadLetterNow(nil) })
		pass(10 * time.Second)
		c.stop(t)
		for err := error(nil); err == nil; {
			f.disk.SetFree(0)
			_, err = f.Put(f.ctx, millrace.Message{Topic: "filler", Body: make([]byte, 1000)})
		}

		moved, err := f.Redrive(f.ctx, "g")
		check.Is(t, err, millrace.ErrFull)
		check.That(t, moved > 0, "none has moved")
		check.Equal(t, f.Stats().DeadLetters, int64(dead-moved))
	})
}
