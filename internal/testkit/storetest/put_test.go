package storetest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
)

func TestEveryFieldComesBack(t *testing.T) {
	for _, c := range []millrace.Compression{0, millrace.Zlib, millrace.Zstd, millrace.LZ4} {
		simulate(t, millrace.Options{Compression: c}, func(t *testing.T, f *fixture) {
			m := millrace.Message{
				Topic: "orders", Body: bytes.Repeat([]byte("body"), 2000), Tag: "tag", Keys: []string{"a", "b"},
				Properties: map[string]string{"p": "", "q": "\x00"}, Flag: -1, ShardKey: "s", NoWait: true,
			}
			r := f.send(m)
			check.OK(t, f.Sync(f.ctx))
			f.opts.Compression = 0
			f.crash()
			got, err := f.Get(orders, 0)
			check.OK(t, err)
			m.ID = r.ID()
			check.Equal(t, got, millrace.Record{Message: m, LogOffset: r.LogOffset, Size: got.Size, BornAt: time.Now(), StoredAt: time.Now()})
			check.Equal(t, got.Size < len(m.Body), c != 0)
		})
	}
}

func TestQueueChoice(t *testing.T) {
	f := open(t, millrace.Options{Flush: millrace.FlushAsync, SegmentSize: small}) // so that puts have to wait for room
	f.createOrders(2)
	f.createOrders(4)
	f.createOrders(4)
	check.Is(t, f.CreateTopic(f.ctx, "orders", millrace.TopicConfig{Queues: 3}), millrace.ErrInvalid, "shrink")
	used := map[int]bool{}
	for i := range 40 {
		m := millrace.Message{Topic: "orders"}
		check.Equal(t, f.send(m).QueueID, i%4)
		m.ShardKey = fmt.Sprint(i)
		id := f.send(m).QueueID
		used[id] = true
		receipts, err := f.PutBatch(f.ctx, []millrace.Message{{Topic: "orders"}, m})
		check.OK(t, err)
		check.Equal(t, []int{receipts[0].QueueID, receipts[1].QueueID, f.send(m, millrace.ToQueue(3)).QueueID}, []int{id, id, 3})
	}
	check.Equal(t, len(used), 4)
}

func TestRefusedPutsChangeNothing(t *testing.T) {
	f := open(t, millrace.Options{MaxMessageSize: 100_000, SegmentSize: 128 << 10})
	f.put("orders", "first")
	end, good := f.Stats().LogEnd, millrace.Message{Topic: "new"}
	put := func(m millrace.Message, opts ...millrace.PutOption) error { return check.Err(f.Put(f.ctx, m, opts...)) }
	batch := func(msgs ...millrace.Message) error { return check.Err(f.PutBatch(f.ctx, msgs)) }
	for _, topic := range []string{"", ".", "../x", "a/b", strings.Repeat("t", 128), "%MILLRACE%", "SCHEDULE_TOPIC_XXXX"} {
		check.Is(t, put(millrace.Message{Topic: topic}), millrace.ErrInvalid, "topic")
		check.Is(t, f.CreateTopic(f.ctx, topic, millrace.TopicConfig{}), millrace.ErrInvalid, "topic")
	}
	check.Is(t, put(millrace.Message{Topic: "new", Body: make([]byte, 100_001)}), millrace.ErrTooLarge, "100001", "100000")
	check.Is(t, put(good, millrace.ToQueue(1)), millrace.ErrInvalid, "queue 1")
	check.Is(t, put(good, millrace.ToQueue(-1)), millrace.ErrInvalid, "-1")
	check.Is(t, put(good, millrace.WithProperties(map[string]string{"KEYS": "x"})), millrace.ErrInvalid, "reserved")
	check.Is(t, batch(), millrace.ErrInvalid, "empty")
	check.Is(t, batch(good, millrace.Message{Topic: "new", Tag: "\x01"}), millrace.ErrInvalid, "message 1")
	check.Is(t, batch(good, millrace.Message{Topic: "new", DeliverAt: time.Now().Add(time.Hour)}), millrace.ErrInvalid, "delayed")
	check.Is(t, batch(slices.Repeat([]millrace.Message{good}, 1000)...), millrace.ErrTooLarge, "segment")
	ended, cancel := context.WithCancel(f.ctx)
	cancel()
	check.Is(t, check.Err(f.Put(ended, good)), context.Canceled)

	topics, err := f.Topics()
	check.OK(t, err)
	check.Equal(t, topics, []string{"orders"})
	check.Equal(t, f.Stats().LogEnd, end)
	check.Equal(t, f.put("orders", "second")[0].Offset, 1)
}

func TestPropertiesRoundTripOrAreTooLarge(t *testing.T) {
	f, stored := open(t, millrace.Options{Flush: millrace.FlushAsync}), 0
	for _, size := range []int{31_700, 31_737, 31_738, 31_741, 32_700, 32_767, 32_768, 65_535, 65_536, 65_600} {
		for _, shared := range []int{0, size / 2} {
			own, theirs := strings.Repeat("a", size-shared), strings.Repeat("b", shared)
			m := millrace.Message{Topic: "orders", Properties: map[string]string{"a": own}}
			receipts, err := f.PutBatch(f.ctx, []millrace.Message{m}, millrace.WithProperties(map[string]string{"b": theirs}))
			if size > 31_737 {
				check.Is(t, err, millrace.ErrTooLarge, "31743")
				continue
			}
			check.OK(t, err)
			got, err := f.Get(orders, receipts[0].Offset)
			check.OK(t, err)
			check.Equal(t, got.Properties, map[string]string{"a": own, "b": theirs})
			check.Equal(t, len(m.Properties), 1)
			stored++
		}
	}
	f.checkBounds(orders, 0, int64(stored))
}

func TestConcurrentPutsAreGaplessAndBatchesContiguous(t *testing.T) {
	for name, mode := range modes {
		t.Run(name, func(t *testing.T) {
			f := open(t, millrace.Options{Flush: mode, SegmentSize: 16 << 10})
			var placed sync.Map
			var writers sync.WaitGroup
			for w := range 16 {
				writers.Go(func() {
					for i := range 30 {
						msgs := slices.Repeat([]millrace.Message{{Topic: "orders", Body: fmt.Append(nil, w, i)}}, 1+i%3)
						receipts := make([]millrace.Receipt, 1)
						var err error
						if len(msgs) == 1 {
							receipts[0], err = f.Put(f.ctx, msgs[0])
						} else {
							receipts, err = f.PutBatch(f.ctx, msgs)
						}
						for j, r := range receipts {
							if _, taken := placed.Swap(r.Offset, fmt.Sprint(w, i)+r.ID()); taken || r.Offset != receipts[0].Offset+int64(j) {
								err = errors.Join(err, fmt.Errorf("offset %d is out of place", r.Offset))
							}
						}
						if err != nil {
							t.Error(err)
						}
					}
				})
			}
			writers.Wait()
			f.reopen()
			f.checkBounds(orders, 0, 16*60)
			for i, r := range f.records(orders) {
				want, _ := placed.Load(int64(i))
				check.That(t, want == string(r.Body)+r.ID, "offset %d has %s, want %v", i, r.Body, want)
			}
		})
	}
}

func TestUpdateIsAllOrNothing(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		f.put("orders", "in")
		var escaped *millrace.Tx
		update := func(result error) error {
			return f.Update(f.ctx, func(tx *millrace.Tx) error {
				escaped = tx
				check.Is(t, tx.Put(millrace.Message{Topic: "a/b"}), millrace.ErrInvalid)
				check.Is(t, tx.CommitOffset("g", orders, 2), millrace.ErrOutOfRange)
				return errors.Join(
					tx.Put(millrace.Message{Topic: "a", Body: []byte("1")}), tx.Put(millrace.Message{Topic: "b", Body: []byte("2")}),
					tx.Put(millrace.Message{Topic: "a", Body: []byte("3")}), tx.CommitOffset("g", orders, 1), result)
			})
		}
		check.Is(t, update(errBoom), errBoom)
		check.Is(t, check.Err(f.Topic("a")), millrace.ErrNotFound)
		check.Is(t, check.Err(f.CommittedOffset("g", orders)), millrace.ErrNotFound)
		check.OK(t, update(nil))
		check.Is(t, escaped.Put(millrace.Message{Topic: "a"}), millrace.ErrClosed)
		f.crash()
		f.checkBodies(millrace.Queue{Topic: "a"}, "1", "3")
		f.checkBodies(millrace.Queue{Topic: "b"}, "2")
		f.checkCommitted("g", orders, 1)
	})
}

func TestDedup(t *testing.T) {
	simulate(t, millrace.Options{DedupWindow: time.Minute}, func(t *testing.T, f *fixture) {
		m := func(id string) millrace.Message { return millrace.Message{Topic: "orders", ID: id, Body: []byte(id)} }
		first := f.send(m("a"))
		repairWithout := func(cache string) func() {
			return func() {
				f.close()
				f.removeAll(filepath.Join(f.dir, cache))
				check.OK(t, check.Err(millrace.Repair(f.ctx, f.dir)))
				f.open()
			}
		}
		for _, restart := range []func(){func() {}, f.crash, f.reopen, f.forgetCaches, repairWithout("consumequeue"), repairWithout("state")} {
			restart()
			again := f.send(m("a"))
			check.That(t, again.Duplicate && !first.Duplicate && again.OffsetID() == first.OffsetID() && again.Offset == 0, "got %+v", again)
		}
		receipts, err := f.PutBatch(f.ctx, []millrace.Message{m("b"), m("a"), m("b"), m("c")})
		check.OK(t, err)
		for i, r := range receipts {
			check.Equal(t, fmt.Sprint(r.Offset, r.Duplicate), []string{"1 false", "0 true", "1 true", "2 false"}[i])
		}
		check.OK(t, f.Update(f.ctx, func(tx *millrace.Tx) error { return errors.Join(tx.Put(m("c")), tx.Put(m("d"))) }))
		check.Equal(t, f.send(millrace.Message{Topic: "other", ID: "a"}).Duplicate, false)
		pass(time.Minute + time.Millisecond)
		f.send(m("a"))
		f.checkBodies(orders, "a", "b", "c", "d", "a")
		check.OK(t, f.DeleteTopic(f.ctx, "orders"))
		check.Equal(t, f.send(m("a")).Duplicate, false)
	})
}

func TestADuplicateWaitsForTheFirstToBeDurable(t *testing.T) {
	simulate(t, millrace.Options{DedupWindow: time.Minute}, func(t *testing.T, f *fixture) {
		f.put("orders", "warm")
		defer f.hangSyncs()()
		m := millrace.Message{Topic: "orders", ID: "a", NoWait: true}
		f.send(m)
		check.Is(t, check.Err(f.Put(f.ctx, m)), millrace.ErrFlushTimeout)
	})
}

func TestDedupEndsOnTimeAfterAFastClock(t *testing.T) {
	dir, m := t.TempDir(), millrace.Message{Topic: "orders", ID: "a"}
	for _, skew := range []time.Duration{1000 * time.Hour, 0} {
		synctest.Test(t, func(t *testing.T) {
			pass(skew)
			f := openAt(t, dir, millrace.Options{DedupWindow: time.Minute})
			if skew == 0 {
				f.checkLogged("the clock is behind")
				check.Equal(t, f.send(m).Duplicate, true)
			}
			for range 2 {
				pass(time.Minute)
				check.Equal(t, f.send(m).Duplicate, false)
			}
		})
	}
}
