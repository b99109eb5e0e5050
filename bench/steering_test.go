package bench

import (
	"fmt"
	"iter"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/millrace/millrace"
)

func putDelays(b *testing.B, s *millrace.Store, n int) {
	m, r := message(128), rand.New(rand.NewPCG(1, 0))
	later := time.Now().Add(time.Hour)
	for i := range n {
		m.ID, m.DeliverAt = strconv.Itoa(i), later.Add(time.Duration(r.IntN(1e8))*time.Millisecond)
		mustPut(b, s, m)
	}
}

// BenchmarkPending has a million delayed messages, due in random order.
func BenchmarkPending(b *testing.B) {
	const n, calls = 1_000_000, 2000
	for b.Loop() {
		dir := b.TempDir()
		s := openAt(b, dir, async)
		before := heapMiB()
		b.ReportMetric(n/timed(func() { putDelays(b, s, n) }).Seconds(), "put/s")
		must(b, s.Sync(ctx))
		time.Sleep(time.Second) // for a checkpoint
		b.ReportMetric((heapMiB()-before)*(1<<20)/n, "heap-B/msg")
		must(b, s.Close())
		reportMillis(b, timed(func() { s = openAt(b, dir, async) }), "Open")

		var cancels, moves []time.Duration
		for i := range calls {
			cancels = append(cancels, timed(func() { must(b, s.Cancel(ctx, orders.Topic, strconv.Itoa(i*n/calls))) }))
			moves = append(moves, timed(func() {
				must(b, s.Reschedule(ctx, orders.Topic, strconv.Itoa(i*n/calls+1), time.Now().Add(time.Hour)))
			}))
		}
		reportQuantile(b, cancels, 0.5, "Cancel-p50")
		reportQuantile(b, cancels, 0.99, "Cancel-p99")
		reportQuantile(b, moves, 0.5, "Reschedule-p50")

		before, listed, began := heapMiB(), 0, time.Now()
		for _, err := range s.Pending(orders.Topic) {
			must(b, err)
			if listed++; listed == n/2 {
				b.ReportMetric(heapMiB()-before, "listing-MiB")
			}
		}
		b.ReportMetric(float64(listed)/time.Since(began).Seconds(), "listed/s")
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkAllDue has a million delayed messages fall due at one moment.
func BenchmarkAllDue(b *testing.B) {
	const n = 1_000_000
	for b.Loop() {
		s, m := openAt(b, b.TempDir(), async), message(128)
		m.DeliverAt = time.Now().Add(10 * time.Second)
		for range n {
			mustPut(b, s, m)
		}
		must(b, s.Sync(ctx))
		if time.Until(m.DeliverAt) < 0 {
			b.Fatal("the puts were not over in time")
		}
		time.Sleep(time.Until(m.DeliverAt))
		for s.Stats().PendingDelays > 0 {
			time.Sleep(10 * time.Millisecond)
		}
		b.ReportMetric(n/time.Since(m.DeliverAt).Seconds(), "delivered/s")
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkLatest looks among ten million messages, or without -large a million. The oldest quarter
// has one key, and each of the others a key of its own.
func BenchmarkLatest(b *testing.B) {
	n := 1_000_000
	if *large {
		n *= 10
	}
	s, m := open(b, async), message(128)
	for i := range n {
		m.ShardKey = strconv.Itoa(max(i, n/4))
		mustPut(b, s, m)
	}
	must(b, s.Sync(ctx))
	build := timed(func() { _, _ = s.Latest(orders.Topic, "none") }) // which is not found
	for name, keyOf := range map[string]func(int) int{
		"any": func(i int) int { return n/4 + i*7919%(n-n/4) },
		"hot": func(int) int { return n / 4 },
	} {
		b.Run(name, func(b *testing.B) {
			var samples []time.Duration
			for i := 0; b.Loop(); i++ {
				samples = append(samples, timed(func() {
					_, err := s.Latest(orders.Topic, strconv.Itoa(keyOf(i)))
					must(b, err)
				}))
			}
			reportQuantile(b, samples, 0.99, "p99")
			reportMillis(b, build, "build")
		})
	}
}

// BenchmarkOrders gives the rates of Backward and ReadTopic, as shares of Read's on one queue.
func BenchmarkOrders(b *testing.B) {
	const n = 500_000
	for _, size := range sizes[:2] {
		for _, queues := range []int{1, 16, 1000} {
			b.Run(fmt.Sprint(sizeName(size), "/", queues), func(b *testing.B) {
				s, m := open(b, async), message(size)
				fill(b, s, size, n)
				m.Topic = "spread"
				must(b, s.CreateTopic(ctx, m.Topic, millrace.TopicConfig{Queues: queues}))
				for range n {
					mustPut(b, s, m)
				}
				must(b, s.Sync(ctx))
				var forward, backward, across time.Duration
				for b.Loop() {
					forward += timeLoop(b, s.Read(orders, millrace.Oldest), n)
					backward += timeLoop(b, s.Read(orders, millrace.Newest, millrace.Backward()), n)
					across += timeLoop(b, s.ReadTopic(m.Topic, time.Time{}), n)
				}
				b.ReportMetric(forward.Seconds()/backward.Seconds(), "Backward/Read")
				b.ReportMetric(forward.Seconds()/across.Seconds(), "ReadTopic/Read")
			})
		}
	}
}

func timeLoop(b *testing.B, records iter.Seq2[millrace.Record, error], want int) time.Duration {
	began := time.Now()
	for _, err := range records {
		must(b, err)
		want--
	}
	if want != 0 {
		b.Fatalf("%d messages are missing", want)
	}
	return time.Since(began)
}

// BenchmarkRefresh catches up with a hundred messages, in stores of two sizes.
func BenchmarkRefresh(b *testing.B) {
	atTwoSizes(b, 2_000_000, func(b *testing.B, n int) {
		dir := b.TempDir()
		s := openAt(b, dir, async)
		fill(b, s, 128, n)
		follower := openAt(b, dir, millrace.Options{ReadOnly: true})
		refresh := func() { must(b, follower.Refresh()) }
		var idle, busy []time.Duration
		for range 200 {
			fill(b, s, 128, 100)
			busy, idle = append(busy, timed(refresh)), append(idle, timed(refresh))
		}
		reportQuantile(b, busy, 0.5, "100-new")
		reportQuantile(b, idle, 0.5, "none-new")
		must(b, s.Close())
		reportMillis(b, timed(refresh), "checkpoint")
	})
}
