package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/millrace/millrace"
)

// consume gives h a group's next n messages.
func consume(b *testing.B, s *millrace.Store, group string, n int, h func(*millrace.Record)) {
	running, stop := context.WithCancel(ctx)
	defer stop()
	err := s.Consume(running, millrace.Subscription{Group: group, Topic: orders.Topic}, func(_ context.Context, r millrace.Record) error {
		if h != nil {
			h(new(r))
		}
		if n--; n == 0 {
			stop()
		}
		return nil
	})
	if !errors.Is(err, context.Canceled) {
		b.Error(err)
	}
}

// BenchmarkConsume runs an empty handler, and compares it with Read.
func BenchmarkConsume(b *testing.B) {
	const messages = 1_000_000
	s := open(b, async)
	fill(b, s, 128, messages)
	var reading, consuming time.Duration
	for i := 0; b.Loop(); i++ {
		reading += timed(func() {
			for _, err := range s.Read(orders, 0) {
				must(b, err)
			}
		})
		consuming += timed(func() { consume(b, s, fmt.Sprint("g", i), messages, nil) })
	}
	b.ReportMetric(float64(b.N*messages)/consuming.Seconds(), "msgs/s")
	b.ReportMetric(float64(reading)/float64(consuming), "of-Read")
}

func BenchmarkPutToHandler(b *testing.B) {
	s, m := open(b, async), message(128)
	var sent atomic.Pointer[time.Time]
	samples, arrived, done := make([]time.Duration, b.N), make(chan time.Duration), make(chan struct{})
	go func() {
		defer close(done)
		consume(b, s, "g", b.N, func(*millrace.Record) { arrived <- time.Since(*sent.Load()) })
	}()
	for i := range samples {
		time.Sleep(100 * time.Microsecond) // so that the consumer has gone to sleep
		sent.Store(new(time.Now()))
		_, err := s.Put(ctx, m)
		must(b, err)
		samples[i] = <-arrived
	}
	<-done
	reportQuantile(b, samples, 0.5, "p50")
	reportQuantile(b, samples, 0.99, "p99")
}

func putDelayed(b *testing.B, s *millrace.Store, n int, from time.Time, spread time.Duration) {
	m := message(128)
	for range n {
		m.DeliverAt = from.Add(rand.N(spread))
		_, err := s.Put(ctx, m)
		must(b, err)
	}
}

// BenchmarkMillionDelays has them come due over twenty seconds.
func BenchmarkMillionDelays(b *testing.B) {
	const messages = 1_000_000
	for b.Loop() {
		before, s := heapMiB(), open(b, async)
		putDelayed(b, s, messages, time.Now().Add(10*time.Second), 20*time.Second)
		must(b, s.Sync(ctx))
		b.ReportMetric(heapMiB()-before, "heap-MiB")
		late := make([]time.Duration, 0, messages)
		consume(b, s, "g", messages, func(r *millrace.Record) { late = append(late, time.Since(r.DeliverAt)) })
		reportQuantile(b, late, 0, "least-late")
		reportQuantile(b, late, 0.5, "p50-late")
		reportQuantile(b, late, 0.99, "p99-late")
		reportQuantile(b, late, 1, "most-late")
	}
}

// BenchmarkScale gives the cost of a put and of a delivery beside some state, and
// beside ten times as much.
func BenchmarkScale(b *testing.B) {
	for _, state := range []struct {
		name  string
		least int
		build func(*testing.B, *millrace.Store, int)
	}{
		{"backlog", 500_000, func(b *testing.B, s *millrace.Store, n int) { fill(b, s, 128, n) }},
		{"delays", 100_000, func(b *testing.B, s *millrace.Store, n int) {
			putDelayed(b, s, n, time.Now().Add(time.Hour), time.Hour)
		}},
		{"groups", 1000, func(b *testing.B, s *millrace.Store, n int) {
			fill(b, s, 128, 1)
			for i := range n {
				must(b, s.CommitOffset(ctx, fmt.Sprint("idle", i), orders, 0))
			}
		}},
	} {
		for _, n := range []int{state.least, 10 * state.least} {
			b.Run(fmt.Sprintf("%s=%d", state.name, n), func(b *testing.B) {
				const messages = 500_000
				var putting, delivering time.Duration
				for b.Loop() {
					s, m := open(b, async), message(128)
					state.build(b, s, n)
					must(b, s.Sync(ctx))
					runtime.GC()
					putting += timed(func() {
						for range messages {
							_, err := s.Put(ctx, m)
							must(b, err)
						}
					})
					must(b, s.Sync(ctx))
					delivering += timed(func() { consume(b, s, "g", messages, nil) })
					must(b, s.Close())
				}
				b.ReportMetric(float64(putting)/float64(b.N*messages), "ns/put")
				b.ReportMetric(float64(delivering)/float64(b.N*messages), "ns/delivery")
			})
		}
	}
}
