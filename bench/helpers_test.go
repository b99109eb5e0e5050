package bench

import (
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/millrace/millrace"
)

var large = flag.Bool("large", false, "also run the benchmarks that need 10 GB of disk or many minutes")

var (
	ctx    = context.Background()
	orders = millrace.Queue{Topic: "orders"}
	async  = millrace.Options{Flush: millrace.FlushAsync}
	sizes  = []int{128, 1 << 10, 16 << 10}
)

func must(b *testing.B, err error) {
	if err != nil {
		b.Helper()
		b.Fatal(err)
	}
}

func openAt(b *testing.B, dir string, opts millrace.Options) *millrace.Store {
	s, err := millrace.Open(dir, &opts)
	must(b, err)
	b.Cleanup(func() { _ = s.Close() }) // many benchmarks have closed it already
	return s
}

func open(b *testing.B, opts millrace.Options) *millrace.Store { return openAt(b, b.TempDir(), opts) }

// message has a random body, a tag and a key, and gets a generated id.
func message(size int) millrace.Message {
	body := make([]byte, size)
	_, _ = rand.Read(body) // it cannot fail
	return millrace.Message{Topic: orders.Topic, Body: body, Tag: "created", Keys: []string{"order-12345"}}
}

func fill(b *testing.B, s *millrace.Store, size, messages int) {
	batch := slices.Repeat([]millrace.Message{message(size)}, 100)
	for n := 0; n < messages; n += len(batch) {
		_, err := s.PutBatch(ctx, batch[:min(len(batch), messages-n)])
		must(b, err)
	}
	must(b, s.Sync(ctx))
}

func sizeName(size int) string {
	if size < 1<<10 {
		return fmt.Sprintf("%dB", size)
	}
	return fmt.Sprintf("%dKiB", size>>10)
}

func reportRate(b *testing.B, messages int) {
	b.ReportMetric(float64(messages)/b.Elapsed().Seconds(), "msgs/s")
}

func reportQuantile(b *testing.B, samples []time.Duration, quantile float64, name string) {
	slices.Sort(samples)
	b.ReportMetric(float64(samples[int(quantile*float64(len(samples)-1))])/1e3, name+"-µs")
}

func heapMiB() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / (1 << 20)
}

func timed(f func()) time.Duration {
	began := time.Now()
	f()
	return time.Since(began)
}
