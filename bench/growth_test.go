package bench

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/millrace/millrace"
)

// atTwoSizes measures at a tenth of n and at n. A cost should grow no faster than the
// size, and a put's wait should not grow at all.
func atTwoSizes(b *testing.B, n int, measure func(b *testing.B, n int)) {
	for _, size := range []int{n / 10, n} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			for b.Loop() {
				measure(b, size)
			}
			b.ReportMetric(0, "ns/op") // which is mostly the setting up
		})
	}
}

func reportMillis(b *testing.B, d time.Duration, name string) {
	b.ReportMetric(d.Seconds()*1e3, name+"-ms")
}

func mustPut(b *testing.B, s *millrace.Store, m millrace.Message) {
	_, err := s.Put(ctx, m)
	must(b, err)
}

func topicName(i int) string { return "topic-" + strconv.Itoa(i) }

func waitUntil(b *testing.B, done func() bool) {
	deadline := time.Now().Add(3 * time.Minute)
	for !done() {
		if time.Now().After(deadline) {
			b.Fatal("waited in vain")
		}
		time.Sleep(200 * time.Microsecond)
	}
}

// longestPut returns the longest of the puts that it makes while work runs.
func longestPut(b *testing.B, s *millrace.Store, work func() error) (longest time.Duration) {
	m := message(128)
	done := make(chan error)
	go func() { done <- work() }()
	for {
		select {
		case err := <-done:
			must(b, err)
			return longest
		case <-time.After(100 * time.Microsecond):
			longest = max(longest, timed(func() { mustPut(b, s, m) }))
		}
	}
}

// measureStalls reports the longest put during each thing that goes through the whole state.
func measureStalls(b *testing.B, populate func(*millrace.Store)) {
	s := open(b, async)
	for range 70 { // these alone fill the first segment
		mustPut(b, s, millrace.Message{Topic: "filler", Body: make([]byte, 1<<20)})
	}
	mustPut(b, s, millrace.Message{Topic: "brief"})
	fill(b, s, 128, 1)
	populate(s)
	must(b, s.Sync(ctx))
	time.Sleep(3 * time.Second) // for the chores that this has caused

	reportMillis(b, longestPut(b, s, func() error {
		for range 5 {
			s.Stats()
			time.Sleep(10 * time.Millisecond)
		}
		return nil
	}), "Stats")
	// A deletion is followed by a checkpoint.
	reportMillis(b, longestPut(b, s, func() error {
		defer time.Sleep(2 * time.Second)
		return s.DeleteTopic(ctx, "brief")
	}), "checkpoint")
	// One that frees segments is also followed by a snapshot.
	reportMillis(b, longestPut(b, s, func() error {
		defer time.Sleep(3 * time.Second)
		return s.DeleteTopic(ctx, "filler")
	}), "snapshot")
	if s.Stats().LogFirst == 0 {
		b.Fatal("no segment was freed")
	}
}

func BenchmarkGrowthStallsWithTopics(b *testing.B) {
	atTwoSizes(b, 100_000, func(b *testing.B, n int) {
		measureStalls(b, func(s *millrace.Store) {
			for i := range n {
				must(b, s.CreateTopic(ctx, topicName(i), millrace.TopicConfig{}))
			}
		})
	})
}

func BenchmarkGrowthStallsWithDelays(b *testing.B) {
	atTwoSizes(b, 5_000_000, func(b *testing.B, n int) {
		measureStalls(b, func(s *millrace.Store) {
			tomorrow := time.Now().Add(24 * time.Hour)
			for i := range n {
				mustPut(b, s, millrace.Message{Topic: "later", DeliverAt: tomorrow.Add(time.Duration(i) * time.Millisecond)})
			}
		})
	})
}

// There are n quiet queues, and n segments with none of their messages.
func BenchmarkGrowthFirstSweep(b *testing.B) {
	atTwoSizes(b, 1000, func(b *testing.B, n int) {
		dir := b.TempDir()
		opts := millrace.Options{Flush: millrace.FlushAsync, SegmentSize: 64 << 10}
		wholeSegment := make([]byte, 63<<10)
		s := openAt(b, dir, opts)
		for range 2 {
			mustPut(b, s, millrace.Message{Topic: "done", Body: wholeSegment})
		}
		must(b, s.CommitOffset(ctx, "g", millrace.Queue{Topic: "done"}, millrace.Newest))
		for i := range n {
			mustPut(b, s, millrace.Message{Topic: topicName(i)})
		}
		for range n {
			mustPut(b, s, millrace.Message{Topic: "bulk", Body: wholeSegment})
		}
		must(b, s.Close())

		opts.Retention = millrace.Retention{MaxBytes: 1 << 30}
		s = openAt(b, dir, opts)
		time.Sleep(time.Millisecond) // for the sweep to begin
		reportMillis(b, timed(func() { must(b, s.Close()) }), "Close")

		opts.Retention = millrace.Retention{Consumed: true}
		s = openAt(b, dir, opts)
		freed := func() bool { return s.Stats().LogFirst > 0 }
		reportMillis(b, timed(func() { waitUntil(b, freed) }), "sweep")
	})
}

// Each topic is created, and gets a consumer that stays.
func BenchmarkGrowthTopicsWithConsumers(b *testing.B) {
	atTwoSizes(b, 10_000, func(b *testing.B, n int) {
		s := open(b, async)
		running, stop := context.WithCancel(ctx)
		var consumers sync.WaitGroup
		handled := make(chan error, 2*n)
		handler := func(ctx context.Context, _ millrace.Record) error {
			handled <- nil
			return ctx.Err()
		}
		reportMillis(b, timed(func() {
			for i := range n {
				mustPut(b, s, millrace.Message{Topic: topicName(i)})
				consumers.Go(func() { handled <- s.Consume(running, millrace.Subscription{Group: "g", Topic: topicName(i)}, handler) })
				must(b, <-handled)
			}
		}), "all")
		stop()
		consumers.Wait()
	})
}

// Each topic has one new message. What Close leaves undone, Open pays for.
func BenchmarkGrowthClose(b *testing.B) {
	atTwoSizes(b, 100_000, func(b *testing.B, n int) {
		dir := b.TempDir()
		s := openAt(b, dir, async)
		for i := range n {
			mustPut(b, s, millrace.Message{Topic: topicName(i)})
		}
		reportMillis(b, timed(func() { must(b, s.Close()) }), "Close")
		reportMillis(b, timed(func() { s = openAt(b, dir, async) }), "Open")
	})
}

func BenchmarkGrowthRememberedIDs(b *testing.B) {
	atTwoSizes(b, 1_000_000, func(b *testing.B, n int) {
		s := open(b, millrace.Options{Flush: millrace.FlushAsync, DedupWindow: time.Hour})
		before := heapMiB()
		for i := range n {
			mustPut(b, s, millrace.Message{Topic: orders.Topic, ID: fmt.Sprintf("00000000-0000-4000-8000-%012d", i)})
		}
		must(b, s.Sync(ctx))
		b.ReportMetric(heapMiB()-before, "heap-MiB")
		if duplicates := s.Stats().Duplicates; duplicates != 0 {
			b.Fatalf("%d false duplicates", duplicates)
		}
	})
}

func BenchmarkGrowthRedrive(b *testing.B) {
	atTwoSizes(b, 600_000, func(b *testing.B, n int) {
		s := open(b, async)
		fill(b, s, 128, n)
		running, stop := context.WithCancel(ctx)
		var consumer sync.WaitGroup
		reject := func(context.Context, millrace.Record) error { return millrace.DeadLetterNow(nil) }
		consumer.Go(func() { _ = s.Consume(running, millrace.Subscription{Group: "g", Topic: orders.Topic}, reject) }) // a failure shows below
		waitUntil(b, func() bool { return s.Stats().DeadLetters == int64(n) })
		stop()
		consumer.Wait()
		reportMillis(b, timed(func() {
			moved, err := s.Redrive(ctx, "g")
			if err != nil || moved != n {
				b.Fatalf("moved %d of %d: %v", moved, n, err)
			}
		}), "Redrive")
	})
}
