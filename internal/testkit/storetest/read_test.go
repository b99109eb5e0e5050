package storetest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
)

func TestReadBounds(t *testing.T) {
	f := open(t, millrace.Options{})
	f.put("orders", "a", "b")
	for _, from := range []int64{2, millrace.Newest} {
		check.Equal(t, len(check.All(t, f.Read(orders, from))), 0)
	}
	for _, from := range []int64{-1, 3} {
		check.Is(t, check.FirstErr(f.Read(orders, from)), millrace.ErrOutOfRange, fmt.Sprint(from))
	}
	check.Is(t, check.Err(f.Get(orders, 2)), millrace.ErrOutOfRange)
	for _, q := range []millrace.Queue{{Topic: "other"}, {Topic: "orders", ID: 1}, {Topic: "%MILLRACE%"}} {
		check.Is(t, check.FirstErr(f.Read(q, 0)), millrace.ErrNotFound)
	}
	for _, err := range f.Read(orders, 0) { // it ends where the queue did when it began
		check.OK(t, err)
		f.put("orders", "more")
	}
	f.checkBounds(orders, 0, 4)
}

func TestRecordsBelongToTheCaller(t *testing.T) {
	f := open(t, millrace.Options{})
	for range 2 {
		f.send(millrace.Message{Topic: "orders", Body: []byte("body"), Keys: []string{"key"}})
	}
	got, want := f.records(orders), f.records(orders)
	f.close()
	copy(append(got[0].Body, make([]byte, 300)...), "....")
	got[0].Keys = append(got[0].Keys, "more")[:1]
	check.Equal(t, got, want)
}

func TestFollow(t *testing.T) {
	for want, end := range map[error]func(*fixture, context.CancelFunc){
		context.Canceled:     func(_ *fixture, cancel context.CancelFunc) { cancel() },
		millrace.ErrClosed:   func(f *fixture, _ context.CancelFunc) { f.close() },
		millrace.ErrNotFound: func(f *fixture, _ context.CancelFunc) { check.OK(f.t, f.DeleteTopic(f.ctx, "orders")) },
	} {
		for _, mode := range modes {
			simulate(t, millrace.Options{Flush: mode}, func(t *testing.T, f *fixture) {
				f.put("orders", "old")
				ctx, cancel := context.WithCancel(f.ctx)
				defer cancel()
				var got list[millrace.Record]
				done := make(chan error)
				go func() {
					for r, err := range f.Follow(ctx, orders, millrace.Newest) {
						if err != nil {
							done <- err
						}
						got.add(r)
					}
				}()
				for i, body := range numbered(3, 0) {
					synctest.Wait()
					f.put("orders", body)
					synctest.Wait() // no time passes, so polling would not do
					check.Equal(t, bodies(got.all()), numbered(i+1, 0))
				}
				end(f, cancel)
				check.Is(t, <-done, want)
			})
		}
	}
}

func TestOffsetAt(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		start := time.Now()
		for range 5 {
			f.put("orders", "a", "b")
			pass(time.Second)
		}
		for at, want := range map[time.Time]int64{{}: 0, start: 0, start.Add(time.Millisecond): 2, start.Add(3 * time.Second): 6, time.Unix(1<<60, 0): 10} {
			got, err := f.OffsetAt(orders, at)
			check.OK(t, err)
			check.Equal(t, got, want)
		}
	})
}

// A simulated clock starts in the year 2000, so a store that is used inside and
// outside of one sees steps of decades.
func TestClockSteps(t *testing.T) {
	dir := t.TempDir()
	use := func(t *testing.T) {
		f := openAt(t, dir, millrace.Options{})
		f.put("orders", "m")
		f.forgetCaches()
		records := f.records(orders)
		for i, r := range records {
			at, err := f.OffsetAt(orders, r.StoredAt)
			check.OK(t, err)
			check.That(t, at <= int64(i) && records[at].StoredAt.Equal(r.StoredAt), "offset %d is sought at %d", i, at)
			check.That(t, i == 0 || !r.StoredAt.Before(records[i-1].StoredAt), "offset %d was stored before the one before", i)
		}
		f.close()
	}
	synctest.Test(t, use)
	use(t)
	synctest.Test(t, use)
	openAt(t, dir, millrace.Options{}).checkBounds(orders, 0, 3)
}

func TestFind(t *testing.T) {
	f := open(t, millrace.Options{SegmentSize: small, Flush: millrace.FlushAsync})
	var want []string
	var receipts []millrace.Receipt
	for i, body := range numbered(200, 0) {
		m := millrace.Message{Topic: "orders", Body: []byte(body), Keys: []string{fmt.Sprint("k", i%10), "all", "all"}}
		if receipts = append(receipts, f.send(m)); i%10 == 3 {
			want = append(want, body)
			check.Equal(t, bodies(check.All(t, f.FindByKey("orders", "k3"))), want) // at once
		}
		m.Topic = "other"
		f.send(m)
	}
	keys := filepath.Join(f.dir, "state", "keys")
	for _, spoil := range []func(){
		func() {},
		func() { check.Zero(t, filepath.Join(keys, fmt.Sprintf("%020d", small)), 20, 100) },
		func() { check.OK(t, os.RemoveAll(keys)) },
	} {
		f.close()
		spoil()
		f.open()
		check.Equal(t, bodies(check.All(t, f.FindByKey("orders", "k3"))), want)
		check.Equal(t, bodies(check.All(t, f.FindByKey("orders", "all"))), numbered(200, 0))
		check.Equal(t, len(check.All(t, f.FindByKey("orders", "k"))), 0)
		for _, r := range receipts {
			for _, id := range []string{r.ID(), r.OffsetID()} {
				got, err := f.FindByID("orders", id)
				check.OK(t, err)
				check.Equal(t, got.Offset, r.Offset)
			}
		}
	}
	for _, id := range []string{"", receipts[0].ID(), receipts[0].OffsetID(), receipts[0].OffsetID()[:31] + "7"} {
		check.Is(t, check.Err(f.FindByID("other", id)), millrace.ErrNotFound)
	}
}

func TestFindByTimeAndAfterRetention(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small, Retention: millrace.Retention{MaxAge: time.Hour}}, func(t *testing.T, f *fixture) {
		start, all := time.Now(), numbered(30, 500)
		for _, body := range all {
			f.send(millrace.Message{Topic: "orders", Body: []byte(body), Keys: []string{"k"}})
			pass(time.Minute)
		}
		got := check.All(t, f.FindByKeyBetween("orders", "k", start.Add(10*time.Minute), start.Add(20*time.Minute)))
		check.Equal(t, bodies(got), all[10:20])
		pass(57*time.Minute + 30*time.Second)
		check.Equal(t, bodies(check.All(t, f.FindByKey("orders", "k"))), all[28:])
		check.Is(t, check.Err(f.FindByID("orders", got[0].ID)), millrace.ErrNotFound)
		files, err := f.disk.List(filepath.Join(f.dir, "state", "keys"))
		check.OK(t, err)
		check.That(t, len(files) <= f.Stats().Segments, "%d key files remain", len(files))
	})
}

func TestRetentionAndCloseDuringReads(t *testing.T) {
	f := open(t, millrace.Options{Flush: millrace.FlushAsync, SegmentSize: 16 << 10, Retention: millrace.Retention{MaxBytes: 256 << 10}})
	all := numbered(3000, 500)
	f.put("orders", all[0])
	done := make(chan []millrace.Record)
	for range 3 {
		go func() {
			var kept []millrace.Record
			defer func() { done <- kept }()
			for {
				for r, err := range f.Read(orders, millrace.Oldest) {
					switch {
					case errors.Is(err, millrace.ErrClosed):
						return
					case err != nil && !errors.Is(err, millrace.ErrOutOfRange):
						t.Error(err)
					case err == nil && len(kept) < 20_000:
						kept = append(kept, r)
					}
				}
			}
		}()
	}
	f.put("orders", all[1:]...)
	f.close()
	for range 3 {
		for _, r := range <-done {
			check.That(t, string(r.Body) == all[r.Offset], "offset %d has %.10s", r.Offset, r.Body)
		}
	}
}
