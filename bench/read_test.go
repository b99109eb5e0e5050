package bench

import (
	"fmt"
	"iter"
	"math/rand/v2"
	"testing"

	"github.com/millrace/millrace"
)

func BenchmarkRead(b *testing.B) { readAll(b, (*millrace.Store).Read) }

func BenchmarkScan(b *testing.B) { readAll(b, (*millrace.Store).Scan) }

func readAll[T any](b *testing.B, read func(*millrace.Store, millrace.Queue, int64, ...millrace.ReadOption) iter.Seq2[T, error]) {
	for _, size := range sizes {
		b.Run(sizeName(size), func(b *testing.B) {
			s := open(b, async)
			fill(b, s, size, min(b.N, 512<<20/(size+200)))
			b.SetBytes(int64(size))
			b.ReportAllocs()
			b.ResetTimer()
			for n := 0; n < b.N; {
				for _, err := range read(s, orders, millrace.Oldest) {
					if must(b, err); n == b.N {
						break
					}
					n++
				}
			}
			reportRate(b, b.N)
		})
	}
}

// BenchmarkFind looks up one of ten million messages, once they are indexed.
func BenchmarkFind(b *testing.B) {
	messages := 1_000_000
	if *large {
		messages *= 10
	}
	s, m := open(b, async), message(128)
	ids := make([]string, 0, messages/1000)
	for i := range messages {
		m.Keys[0] = fmt.Sprint("order-", i)
		receipt, err := s.Put(ctx, m)
		if must(b, err); i%1000 == 0 {
			ids = append(ids, receipt.ID())
		}
	}
	must(b, s.Sync(ctx))
	_, err := s.FindByID(orders.Topic, ids[len(ids)-1])
	must(b, err)
	name := fmt.Sprintf("/messages=%d", messages)
	b.Run("key"+name, func(b *testing.B) {
		for b.Loop() {
			found := 0
			for _, err := range s.FindByKey(orders.Topic, fmt.Sprint("order-", rand.IntN(messages))) {
				must(b, err)
				found++
			}
			if found != 1 {
				b.Fatalf("found %d messages", found)
			}
		}
		b.ReportMetric(heapMiB(), "heap-MiB")
	})
	b.Run("id"+name, func(b *testing.B) {
		for b.Loop() {
			_, err := s.FindByID(orders.Topic, ids[rand.IntN(len(ids))])
			must(b, err)
		}
	})
}
