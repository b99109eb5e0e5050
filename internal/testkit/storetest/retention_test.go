package storetest

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
)

func retain(r millrace.Retention) millrace.Options {
	return millrace.Options{SegmentSize: 4 * small, Retention: r}
}

func TestOffsetsGoOnAfterEverythingExpires(t *testing.T) {
	simulate(t, retain(millrace.Retention{MaxAge: time.Hour}), func(t *testing.T, f *fixture) {
		check.OK(t, f.CreateTopic(f.ctx, "brief", millrace.TopicConfig{Retention: &millrace.TopicRetention{MaxAge: time.Minute}}))
		f.put("brief", "gone")
		f.put("orders", numbered(1500, 100)...)
		pass(time.Hour)
		f.checkBounds(millrace.Queue{Topic: "brief"}, 1, 1)
		f.checkBounds(orders, 0, 1500)
		pass(2 * time.Second)
		check.Equal(t, f.Stats().Segments, 1)
		indexes, err := f.disk.List(filepath.Join(f.dir, "consumequeue", "orders", "0"))
		check.That(t, err != nil || len(indexes) <= 3, "%d index files remain", len(indexes))
		for _, restart := range []func(){f.crash, f.reopen, f.forgetCaches} {
			restart()
			f.checkBounds(orders, 1500, 1500)
		}
		check.Is(t, check.Err(f.Get(orders, 1499)), millrace.ErrOutOfRange)
		check.Equal(t, f.put("orders", "next")[0].Offset, 1500)
		f.verify()
	})
}

func TestConsumedWaitsForEveryGroup(t *testing.T) {
	simulate(t, retain(millrace.Retention{Consumed: true}), func(t *testing.T, f *fixture) {
		check.OK(t, f.CreateTopic(f.ctx, "kept", millrace.TopicConfig{Retention: &millrace.TopicRetention{}}))
		f.put("kept", "a")
		f.put("no-group", "a")
		f.createOrders(2)
		f.put("orders", numbered(400, 500)...)
		check.OK(t, errors.Join(f.CommitOffset(f.ctx, "slow", orders, 50), f.CommitOffset(f.ctx, "slow", millrace.Queue{Topic: "kept"}, 1)))
		f.consume(billing, nil)
		pass(5 * time.Second)
		f.checkBounds(orders, 50, 200)
		f.checkBounds(millrace.Queue{Topic: "orders", ID: 1}, 0, 200)
		check.OK(t, f.DeleteGroup(f.ctx, "slow"))
		pass(5 * time.Second)
		f.checkBounds(orders, 200, 200)
		check.Equal(t, f.Stats().Segments, 2) // the first is pinned
		f.forgetCaches()
		f.checkBodies(millrace.Queue{Topic: "kept"}, "a")
		f.checkBodies(millrace.Queue{Topic: "no-group"}, "a")
		f.checkCommitted("billing", orders, 200)
		f.verify()
	})
}

func TestMaxBytesDropsTheOldestAndStaysFlat(t *testing.T) {
	const limit = 256 << 10
	simulate(t, retain(millrace.Retention{MaxBytes: limit}), func(t *testing.T, f *fixture) {
		all, release := numbered(4000, 3800), make(chan struct{}) // 1,000 segments
		c := f.consume(billing, func(ctx context.Context, _ millrace.Record) error {
			select {
			case <-release:
			case <-ctx.Done():
			}
			return nil
		})
		f.put("orders", all[0])
		pass(0) // for the group to start there, before anything is dropped
		for _, body := range all[1:] {
			f.put("orders", body)
			used, handles := f.disk.Usage()
			check.That(t, used <= limit && handles < 20, "%d bytes and %d files or mappings", used, handles)
		}
		pass(time.Minute)
		used, _ := f.disk.Usage()
		check.That(t, used <= limit, "%d bytes at rest", used)
		kept := bodies(f.records(orders))
		check.That(t, len(kept)*3800 > limit/3, "only %d messages are left", len(kept))
		check.Equal(t, kept, all[len(all)-len(kept):])

		close(release)
		pass(time.Minute)
		check.Equal(t, f.Stats().Overtaken+int64(len(c.bodies())), 4000)
		f.checkCommitted("billing", orders, 4000)
		f.checkLogged("before a group consumed")
	})
}

func TestRejectWhenFullResumesOnceConsumed(t *testing.T) {
	const limit = 256 << 10
	simulate(t, retain(millrace.Retention{MaxBytes: limit, RejectWhenFull: true, Consumed: true}), func(t *testing.T, f *fixture) {
		for range 3 {
			stored := f.fill("MaxBytes")
			used, _ := f.disk.Usage()
			check.That(t, used <= limit && stored*1000 > limit/2, "%d messages in %d bytes", stored, used)
			c := f.consume(billing, nil)
			pass(5 * time.Second)
			c.stop(t)
			check.Equal(t, len(c.bodies()), stored)
		}
	})
}

// fill puts messages of 1,000 bytes until there is no room, and returns how many.
func (f *fixture) fill(cause string) (stored int) {
	f.t.Helper()
	for ; ; stored++ {
		if _, err := f.Put(f.ctx, millrace.Message{Topic: "orders", Body: make([]byte, 1000)}); err != nil {
			check.Is(f.t, err, millrace.ErrFull, cause)
			return stored
		}
		check.That(f.t, stored < 100_000, "the store never fills")
	}
}

func TestADeletedTopicNeverReturns(t *testing.T) {
	simulate(t, retain(millrace.Retention{}), func(t *testing.T, f *fixture) {
		f.put("other", "pins the first segment")
		f.put("orders", numbered(100, 500)...)
		f.send(millrace.Message{Topic: "orders", DeliverAt: time.Now().Add(time.Minute)})
		c := f.consume(billing, func(context.Context, millrace.Record) error { return errBoom })
		pass(time.Second)
		c.stop(t)
		f.reopen()
		check.OK(t, f.DeleteTopic(f.ctx, "orders"))
		check.Is(t, f.DeleteTopic(f.ctx, "orders"), millrace.ErrNotFound)
		f.put("orders", "new")
		for _, restart := range []func(){f.crash, f.forgetCaches, f.forgetCaches} {
			restart()
			pass(time.Hour)
			f.checkBodies(orders, "new")
			check.Is(t, check.Err(f.CommittedOffset("billing", orders)), millrace.ErrNotFound)
			check.Equal(t, f.Stats().PendingRetries, 0)
			check.That(t, f.Stats().Segments <= 3, "%d segments remain", f.Stats().Segments)
		}
	})
}

func TestASweepUnderWaySparesWhatAGroupGoesBackTo(t *testing.T) {
	simulate(t, retain(millrace.Retention{Consumed: true, MaxAge: time.Hour}), func(t *testing.T, f *fixture) {
		f.put("orders", numbered(10, 0)...)
		f.reopen()
		pass(time.Minute)
		check.OK(t, f.CommitOffset(f.ctx, "billing", orders, 8))
		var once sync.Once
		f.disk.SetHook(func(op, name string) (err error) {
			if op == "read" && strings.Contains(name, "consumequeue") { // the sweep has made up its mind, and looks at the ages
				once.Do(func() { err = f.CommitOffset(f.ctx, "billing", orders, 3) })
			}
			return err
		})
		pass(time.Minute)
		f.checkBounds(orders, 3, 10)
	})
}

func TestDroppedMessagesTakeNoIndexSpace(t *testing.T) {
	const limit = 256 << 10
	simulate(t, millrace.Options{Flush: millrace.FlushAsync, Retention: millrace.Retention{MaxBytes: limit}}, func(t *testing.T, f *fixture) {
		f.createOrders(4)
		check.OK(t, f.CommitOffset(f.ctx, "billing", orders, 0))
		f.put("orders", numbered(20_000, 0)...)
		pass(time.Minute)
		f.reopen()
		used, _ := f.disk.Usage()
		check.That(t, used <= limit, "%d bytes", used)
		first := f.records(orders)[0].Offset
		check.Equal(t, f.Stats().Groups[0].Missed, first)
		f.verify()
	})
}

func TestCreateTopicLeavesWhatIsNotGiven(t *testing.T) {
	f, want := open(t, millrace.Options{}), millrace.TopicConfig{Queues: 4, Retention: &millrace.TopicRetention{}}
	for _, c := range []millrace.TopicConfig{{Queues: 2}, {Retention: want.Retention}, {Queues: 4}, {}} {
		check.OK(t, f.CreateTopic(f.ctx, "orders", c))
	}
	got, err := f.Topic("orders")
	check.OK(t, err)
	check.Equal(t, got, want)
}
