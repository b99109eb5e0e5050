package storetest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/simdisk"
)

func TestBadOptions(t *testing.T) {
	for word, opts := range map[string]millrace.Options{
		"Flush": {Flush: 2}, "SegmentSize": {SegmentSize: 4095}, "MaxMessageSize": {MaxMessageSize: -1}, "Compression": {Compression: 9},
		"FlushTimeout": {FlushTimeout: -1}, "DedupWindow": {DedupWindow: -1}, "MaxAge": {Retention: millrace.Retention{MaxAge: -1}},
		"RejectWhenFull": {Retention: millrace.Retention{RejectWhenFull: true}},
		"two segments":   {SegmentSize: 1 << 20, Retention: millrace.Retention{MaxBytes: 1 << 20}},
	} {
		dir := filepath.Join(t.TempDir(), "store")
		check.Is(t, check.Err(millrace.Open(dir, &opts)), millrace.ErrInvalid, word)
		check.Is(t, check.Err(os.Stat(dir)), os.ErrNotExist)
	}
	check.Is(t, check.Err(millrace.Open("", nil)), millrace.ErrInvalid)
}

// writes returns the error of every call that writes.
func writes(ctx context.Context, s *millrace.Store) []error {
	m := millrace.Message{Topic: "orders"}
	return []error{
		check.Err(s.Put(ctx, m)), check.Err(s.PutBatch(ctx, []millrace.Message{m})), s.Sync(ctx),
		s.CreateTopic(ctx, "new", millrace.TopicConfig{}), s.DeleteTopic(ctx, "orders"), s.CommitOffset(ctx, "g", orders, 0),
		s.DeleteGroup(ctx, "g"), s.Update(ctx, func(tx *millrace.Tx) error { return tx.Put(m) }), check.Err(s.Redrive(ctx, "g")),
		s.Consume(ctx, billing, func(context.Context, millrace.Record) error { return nil }),
		s.ConsumeBatch(ctx, billing, func(context.Context, []millrace.Record) error { return nil }),
	}
}

func TestEveryCallAfterClose(t *testing.T) {
	f := open(t, millrace.Options{})
	f.put("orders", "a")
	f.close()
	for _, s := range []*millrace.Store{f.Store, nil, {}} {
		_, _, boundsErr := s.Bounds(orders)
		for i, err := range append(writes(f.ctx, s),
			s.Close(), boundsErr, check.Err(s.Get(orders, 0)), check.FirstErr(s.Read(orders, 0)), check.FirstErr(s.Follow(f.ctx, orders, 0)),
			check.Err(s.Topics()), check.Err(s.Topic("orders")), check.Err(s.Groups()), check.Err(s.CommittedOffset("g", orders)),
			check.Err(s.OffsetAt(orders, time.Now())), check.FirstErr(s.FindByKey("orders", "k")), check.Err(s.FindByID("orders", "id")),
			s.Backup(f.ctx, t.TempDir()), s.ExportRocketMQ(f.ctx, t.TempDir()),
		) {
			check.That(t, errors.Is(err, millrace.ErrClosed), "call %d returned %v", i, err)
		}
		check.Equal(t, len(s.Stats().Groups)+len(s.Recovery().Damage), 0)
	}
}

func TestReadOnly(t *testing.T) {
	f := open(t, millrace.Options{Flush: millrace.FlushAsync, SegmentSize: small})
	all := numbered(50, 100)
	f.put("orders", all...)
	f.send(millrace.Message{Topic: "orders", Keys: []string{"k"}, Body: []byte("last")})
	check.Is(t, check.Err(millrace.Open(f.dir, nil)), millrace.ErrLocked)
	live := openAt(t, f.dir, millrace.Options{ReadOnly: true})
	f.put("orders", "too late")
	live.checkBodies(orders, append(all, "last")...)

	f.close()
	check.OK(t, os.RemoveAll(filepath.Join(f.dir, "consumequeue")))
	before := check.Tree(t, f.dir)
	closed := openAt(t, f.dir, millrace.Options{ReadOnly: true, Retention: millrace.Retention{MaxAge: 1}})
	closed.checkBounds(orders, 0, 52)
	check.Equal(t, bodies(check.All(t, closed.FindByKey("orders", "k"))), []string{"last"})
	for i, err := range writes(f.ctx, closed.Store) {
		check.That(t, errors.Is(err, millrace.ErrReadOnly), "call %d returned %v", i, err)
	}
	closed.close()
	check.Equal(t, check.Tree(t, f.dir), before)
	check.Is(t, check.Err(millrace.Open(filepath.Join(f.dir, "missing"), &closed.opts)), os.ErrNotExist)
}

func TestReadOnlyBesideABusyWriter(t *testing.T) {
	for _, mode := range modes {
		f := open(t, millrace.Options{Flush: mode, SegmentSize: 4 * small})
		all, done := numbered(600, 300), make(chan error, 1)
		f.put("orders", all[0])
		go func() {
			var err error
			for _, body := range all[1:] {
				err = errors.Join(err, check.Err(f.Put(f.ctx, millrace.Message{Topic: "orders", Body: []byte(body)})))
			}
			done <- err
		}()
		for len(done) == 0 {
			_, acknowledged, err := f.Bounds(orders)
			check.OK(t, err)
			reader := openAt(t, f.dir, millrace.Options{ReadOnly: true})
			got := bodies(reader.records(orders))
			check.Equal(t, got, all[:max(len(got), int(acknowledged))])
			check.Equal(t, len(reader.Recovery().Damage), 0)
			reader.close()
		}
		check.OK(t, <-done)
	}
}

func TestReadOnlyOnACrashedStoreWritesNothing(t *testing.T) {
	simulate(t, millrace.Options{Flush: millrace.FlushAsync}, func(t *testing.T, f *fixture) {
		f.put("orders", "a")
		check.OK(t, f.Sync(f.ctx))
		f.put("orders", numbered(20, 1000)...)
		f.opts.ReadOnly = true
		f.cutPower(1)
		f.close()
		f.disk.SetHook(func(op, name string) error {
			if !slices.Contains([]string{"open", "list", "stat", "read"}, op) {
				t.Errorf("%s %s", op, name)
			}
			return nil
		})
		f.open()
		check.That(t, f.Recovery().TornBytes > 0, "the cut tore nothing")
		check.Equal(t, bodies(f.records(orders))[0], "a")
	})
}

func TestOtherFilesAreIgnoredAndUntouched(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a store, 消息")
	f := openAt(t, dir, millrace.Options{SegmentSize: small})
	f.put("orders", numbered(20, 300)...)
	f.close()
	var clutter []string
	for _, sub := range []string{".", "commitlog", "state", "consumequeue", "consumequeue/orders", "consumequeue/orders/0"} {
		check.OK(t, os.Mkdir(filepath.Join(dir, sub, "lost+found"), 0o755))
		for _, name := range []string{".DS_Store", "00000000000000000000.bak", "lost+found/#12"} {
			clutter = append(clutter, filepath.Join(dir, sub, name))
			check.OK(t, os.WriteFile(clutter[len(clutter)-1], []byte("mine"), 0o644))
		}
	}
	if link := filepath.Join(t.TempDir(), "link"); os.Symlink(dir, link) == nil && check.Err(os.Stat(link)) == nil {
		f.dir = link
	}
	f.opts.SegmentSize, f.opts.MaxMessageSize = 1<<20, 10
	f.open()
	f.checkBodies(orders, numbered(20, 300)...)
	check.Is(t, check.Err(millrace.Open(dir, nil)), millrace.ErrLocked)
	check.OK(t, f.DeleteTopic(f.ctx, "orders"))
	f.close()
	f.verify()
	for _, name := range clutter {
		data, err := os.ReadFile(name)
		check.OK(t, err)
		check.Equal(t, string(data), "mine")
	}
}

func TestAwkwardNamesWorkUnderWindowsRules(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		f.close()
		f.mount(simdisk.New(filepath.Dir(f.dir), simdisk.Windows))
		f.open()
		names := []string{"orders", "Orders", "CON", "nul.txt", "com1", "a|b", "%", strings.Repeat("n", 120)}
		for _, name := range names {
			f.put(name, name)
			f.consume(millrace.Subscription{Group: name, Topic: name, MaxRetries: 1}, failOn(name, errBoom))
		}
		pass(time.Minute)
		f.reopen()
		for _, name := range names {
			f.checkBodies(millrace.Queue{Topic: name}, name)
			f.checkBodies(millrace.Queue{Topic: millrace.DeadLetterTopic(name)}, name)
		}
		check.Equal(t, f.log.all(), nil) // as it would not be had an index been rebuilt
		f.verify()
	})
}

func TestLogOffsetsPast4GiB(t *testing.T) {
	const start = 5 << 30
	dir := t.TempDir()
	old, err := (&codec.Fields{Topic: []byte("orders"), LogOffset: start, QueueOffset: 1 << 33, Body: []byte("old"), StoreHost: codec.Host{Port: 1}}).Append(nil)
	check.OK(t, errors.Join(err, os.Mkdir(filepath.Join(dir, "commitlog"), 0o755)))
	check.OK(t, os.WriteFile(check.Segment(dir, start), append(old, make([]byte, small-len(old))...), 0o644))
	f := openAt(t, dir, millrace.Options{Flush: millrace.FlushAsync})
	all := numbered(30, 300)
	last := f.put("orders", all...)[29]
	for _, restart := range []func(){f.reopen, f.forgetCaches} {
		restart()
		f.checkBodies(orders, append([]string{"old"}, all...)...)
		got, err := f.FindByID("orders", last.ID())
		check.OK(t, err)
		check.That(t, got.LogOffset > start && got.Offset == 1<<33+30, "got %+v", got)
	}
}

func TestStats(t *testing.T) {
	simulate(t, millrace.Options{DedupWindow: time.Hour}, func(t *testing.T, f *fixture) {
		f.put("orders", "a", "b", "c")
		f.onLogSync(func() error { time.Sleep(time.Millisecond); return nil })
		for range 2 {
			f.send(millrace.Message{Topic: "orders", ID: "id", DeliverAt: time.Now().Add(time.Hour)})
		}
		check.OK(t, f.CommitOffset(f.ctx, "billing", orders, 1))
		got := f.Stats()
		check.That(t, got.LogEnd > 0 && got.DiskBytes > got.LogEnd, "got %+v", got)
		check.Equal(t, got, millrace.Stats{
			LogDurable: got.LogEnd, LogEnd: got.LogEnd, Segments: 1, DiskBytes: got.DiskBytes,
			Puts: 4, Duplicates: 1, PutTime: time.Millisecond, Syncs: 5, SyncTime: 2 * time.Millisecond, PendingDelays: 1,
			Queues: []millrace.QueueStats{{Queue: orders, Next: 3}}, Groups: []millrace.GroupStats{{Group: "billing", Topic: "orders", Lag: 2}},
		})
	})
}

func TestABareLogKeepsItsCheckpoint(t *testing.T) {
	dir := t.TempDir()
	log, err := commitlog.Open(dir, &commitlog.Options{SegmentSize: small})
	check.OK(t, err)
	check.OK(t, errors.Join(log.SaveCheckpoint(t.Context(), commitlog.Checkpoint{Data: []byte("mine")}), log.Close()))
	before := check.Tree(t, dir)
	check.Is(t, check.Err(millrace.Open(dir, nil)), millrace.ErrInvalid, "bare commitlog")
	check.Equal(t, check.Tree(t, dir), before)
}

// Close leaves some indexes as its last checkpoint had them, which retention may have undone.
func TestCloseWithManyBusyQueuesAfterRetention(t *testing.T) {
	opts := millrace.Options{Flush: millrace.FlushAsync, SegmentSize: 64 << 10, Retention: millrace.Retention{Consumed: true}}
	simulate(t, opts, func(t *testing.T, f *fixture) {
		f.put("orders", numbered(200, 1000)...)
		f.put("partly", numbered(200, 1000)...)
		f.reopen()
		f.put("orders", "finished")
		partly := millrace.Queue{Topic: "partly"}
		check.OK(t, f.CommitOffset(f.ctx, "g", orders, millrace.Newest))
		check.OK(t, f.CommitOffset(f.ctx, "g", partly, 199))
		pass(5 * time.Second)
		f.put("orders", "live")
		f.put("partly", "live")
		for i := range 2048 {
			f.put(fmt.Sprint("busy", i), "m")
		}
		f.close()
		f.verify()
		f.open()
		check.Equal(t, f.Recovery().RebuiltIndexes, 0)
		f.checkBodies(orders, "live")
		check.Equal(t, len(f.records(partly)), 2)
	})
}
