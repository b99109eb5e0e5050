package storetest

import (
	"bytes"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/testkit/check"
)

// checkScan sees that Scan yields just what Read does, errors included.
func checkScan(t check.Failer, s *millrace.Store, q millrace.Queue, from int64, opts ...millrace.ReadOption) {
	type step struct {
		Record millrace.Record
		Err    string
	}
	var got, want []step
	for r, err := range s.Read(q, from, opts...) {
		want = append(want, step{r, fmt.Sprint(err)})
	}
	for v, err := range s.Scan(q, from, opts...) {
		r := v.Record()
		got = append(got, step{r, fmt.Sprint(err)})
		check.Equal(t, []string{fmt.Sprint(v.Offset()), string(v.Body()), string(v.Tag())}, []string{fmt.Sprint(r.Offset), string(r.Body), r.Tag})
		for _, name := range []string{"p", "q", "", "TAGS", "UNIQ_KEY", "_mr", "p\x01"} {
			value, has := r.Properties[name]
			check.Equal(t, fmt.Sprint(string(v.Property(name)), v.Property(name) != nil), fmt.Sprint(value, has))
		}
	}
	check.Equal(t, got, want)
}

func TestScanIsRead(t *testing.T) {
	for _, c := range []millrace.Compression{0, millrace.Zlib, millrace.Zstd, millrace.LZ4} {
		f := open(t, millrace.Options{Flush: millrace.FlushAsync, Compression: c, SegmentSize: 1 << 20})
		f.createOrders(2)
		var damaged []int64
		for i := range 400 {
			m := millrace.Message{
				Topic: "orders", Body: bytes.Repeat([]byte{byte(i)}, []int{0, 10, 5000, 300, 200_000, 1, 40}[i%7]), Tag: []string{"", "Aa", "BB"}[i%3],
				Properties: []map[string]string{nil, {"p": ""}, {"p": "v", "q": strings.Repeat("long", 100)}}[i/3%3],
			}
			if r := f.send(m, millrace.WithProperties(map[string]string{"q": "last"})); i%50 == 0 {
				damaged = append(damaged, r.LogOffset)
			}
		}
		f.close()
		for i, at := range damaged {
			check.Flip(t, check.Segment(f.dir, at-at%(1<<20)), at%(1<<20)+int64(i)*13, 0)
		}
		f.open()
		check.Is(t, check.FirstErr(f.Scan(orders, 0)), millrace.ErrCorrupt)
		for _, from := range []int64{millrace.Oldest, millrace.Newest, -1, 77, 200, 201} {
			checkScan(t, f.Store, orders, from)
			checkScan(t, f.Store, orders, from, millrace.WithTags("", "BB"))
		}
		checkScan(t, f.Store, millrace.Queue{Topic: "missing"}, 0)
		f.close()
		checkScan(t, f.Store, orders, 0)
		checkScan(t, nil, orders, 0)
	}
}

func TestAViewThatIsKeptCannotCrash(t *testing.T) {
	f := open(t, millrace.Options{Flush: millrace.FlushAsync})
	for i := range 3000 {
		f.put("orders", strings.Repeat("\xff", i%700))
	}
	views := []millrace.View{{}}
	for v, err := range f.Scan(orders, 0) {
		check.OK(t, err)
		views = append(views, *v)
		copy(v.Body(), "changed")
	}
	f.close()
	for _, v := range append([]*millrace.View{nil}, &views[0], &views[1], &views[3000]) {
		check.That(t, len(v.Body())+len(v.Tag())+len(v.Property("p"))+len(v.Record().Body) < 1400 && v.Offset() < 3000, "got %+v", v.Record())
	}
}

func TestScanLendsWhatReadCopiesThroughABacklog(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2)) // as reading ahead needs
	simulate(t, millrace.Options{Flush: millrace.FlushAsync, SegmentSize: 8 << 20, Compression: millrace.LZ4}, func(t *testing.T, f *fixture) {
		const n, damaged = 4000, 2501
		for i := range n {
			body := bytes.Repeat([]byte{byte(i) | 1}, []int{5000, 2000, 1000, 0}[i%4])
			m := millrace.Message{Topic: "orders", Tag: []string{"", "paid"}[i%2], Body: body, Properties: map[string]string{"p": strconv.Itoa(i)}}
			if at := f.send(m).LogOffset; i == damaged {
				f.invert(at + record.AtBody)
			}
		}
		next := int64(0)
		for v, err := range f.Scan(orders, 0) {
			want, wantErr := f.Get(orders, next)
			check.That(t, v.Offset() == next && (err != nil) == (next == damaged) && (wantErr != nil) == (err != nil), "at %d: %v", next, err)
			same := bytes.Equal(v.Body(), want.Body) && string(v.Tag()) == want.Tag && string(v.Property("p")) == want.Properties["p"]
			check.That(t, same && v.Record().ID == want.ID, "message %d differs", next)
			next++
		}
		check.Equal(t, next, n)
	})
}

func TestWritingToAKeptBodyNeverMakesScanLendAWrongOne(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2)) // as reading ahead needs
	f := open(t, millrace.Options{Flush: millrace.FlushAsync})
	const n = 8000
	bodyOf := func(offset int64) []byte { return bytes.Repeat([]byte{byte(offset) | 1}, 500+int(offset%1009)) }
	for offset := range int64(n) {
		f.send(millrace.Message{Topic: "orders", Body: bodyOf(offset)})
	}
	var kept [][]byte
	for v, err := range f.Scan(orders, 0) {
		check.That(t, err != nil || bytes.Equal(v.Body(), bodyOf(v.Offset())), "message %d is wrong", v.Offset())
		kept = append(kept, v.Body())
		clear(kept[max(len(kept)-2000, 0)])
	}
	check.Equal(t, len(kept), n)
}

func TestScanAllocatesNothingForEachMessage(t *testing.T) {
	f := open(t, millrace.Options{Flush: millrace.FlushAsync})
	f.put("orders", numbered(20_000, 100)...)
	allocations := testing.AllocsPerRun(2, func() {
		for v, err := range f.Scan(orders, 0) {
			if err != nil || len(v.Body()) != 100 || v.Tag() != nil || v.Property("p") != nil {
				t.Fatal(v.Record(), err)
			}
		}
	})
	check.That(t, allocations < 200, "%v allocations", allocations)
}

func TestOnlyWarmBytesAreReadThroughAMapping(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: 4 * small}, func(t *testing.T, f *fixture) {
		var mapped list[string]
		f.disk.SetHook(func(op, name string) error {
			if op == "view" {
				mapped.add(name)
			}
			return nil
		})
		for _, body := range numbered(10, 5000) {
			f.send(millrace.Message{Topic: "orders", Body: []byte(body), Keys: []string{"k"}})
		}
		pass(time.Minute)
		check.OK(t, check.Err(f.Get(orders, 9)))
		pass(time.Minute)
		check.Equal(t, len(f.records(orders)), 10)
		check.Equal(t, mapped.all(), nil)

		check.OK(t, check.Err(f.Get(orders, f.put("orders", "new")[0].Offset)))
		check.Equal(t, len(mapped.all()), 1)
	})
}

func TestAStalledReadHoldsUpNoOther(t *testing.T) {
	for _, stalled := range []string{"open", "read"} {
		simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
			all := numbered(4, 3000)
			f.put("orders", all...)
			f.reopen()
			pass(time.Minute)
			release, done := make(chan struct{}), make(chan error)
			f.disk.SetHook(func(op, name string) error {
				if op == stalled && name == check.Segment(f.dir, 0) {
					<-release
				}
				return nil
			})
			go func() { done <- check.Err(f.Get(orders, 0)) }()
			synctest.Wait()
			f.put("orders", "more")
			check.Equal(t, bodies(check.All(t, f.Read(orders, 1))), slices.Concat(all[1:], []string{"more"}))
			close(release)
			check.OK(t, <-done)
		})
	}
}

func TestSparesCountTowardsMaxBytesAndGoWhenIdle(t *testing.T) {
	const limit = 1 << 20
	for _, r := range []millrace.Retention{{MaxBytes: limit}, {MaxBytes: limit, Consumed: true, RejectWhenFull: true}} {
		simulate(t, millrace.Options{Flush: millrace.FlushAsync, SegmentSize: 8 * small, Retention: r}, func(t *testing.T, f *fixture) {
			var renames list[string]
			f.disk.SetHook(func(op, name string) error {
				if op == "rename" {
					renames.add(name)
				}
				return nil
			})
			for i, body := range numbered(20_000, 100) {
				f.put("orders", body)
				if i%1500 == 0 {
					check.OK(t, f.CommitOffset(f.ctx, "billing", orders, millrace.Newest))
					synctest.Wait()
				}
				used, _ := f.disk.Usage()
				check.That(t, used <= limit, "%d bytes after %d puts", used, i)
			}
			check.That(t, len(renames.all()) > 100, "only %d renames", len(renames.all()))
			pass(5 * time.Second)
			used, _ := f.disk.Usage()
			stats := f.Stats()
			check.That(t, used < int64(stats.Segments+1)*8*small+150<<10, "%d bytes for %d segments", used, stats.Segments)
			f.verify()
		})
	}
}
