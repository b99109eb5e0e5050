package bench

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/millrace/millrace"
)

func BenchmarkPut(b *testing.B) {
	eachLoad(b, 1, func(s *millrace.Store, batch []millrace.Message) error {
		_, err := s.Put(ctx, batch[0])
		return err
	})
}

// BenchmarkPutBatch puts 100 messages in each operation.
func BenchmarkPutBatch(b *testing.B) {
	eachLoad(b, 100, func(s *millrace.Store, batch []millrace.Message) error {
		_, err := s.PutBatch(ctx, batch)
		return err
	})
}

type putFunc func(*millrace.Store, []millrace.Message) error

func eachLoad(b *testing.B, batchSize int, put putFunc) {
	for _, mode := range []millrace.FlushMode{millrace.FlushAsync, millrace.FlushSync} {
		for _, size := range sizes {
			for _, writers := range []int{1, 64} {
				name := fmt.Sprintf("%s/%s/writers=%d", [...]string{"sync", "async"}[mode], sizeName(size), writers)
				b.Run(name, func(b *testing.B) {
					batch := slices.Repeat([]millrace.Message{message(size)}, batchSize)
					b.SetBytes(int64(size * batchSize))
					b.ReportAllocs()
					// A new store for each gigabyte keeps the disk's use bounded.
					for left, most := b.N, 1<<30/(size+200)/batchSize; left > 0; left -= most {
						write(b, mode, writers, min(left, most), batch, put)
					}
					reportRate(b, b.N*batchSize)
				})
			}
		}
	}
}

func write(b *testing.B, mode millrace.FlushMode, writers, operations int, batch []millrace.Message, put putFunc) {
	b.StopTimer()
	dir := b.TempDir()
	s := openAt(b, dir, millrace.Options{Flush: mode})
	must(b, put(s, batch))
	var left atomic.Int64
	left.Store(int64(operations))
	var running sync.WaitGroup
	b.StartTimer()
	for range writers {
		running.Go(func() {
			for left.Add(-1) >= 0 {
				if err := put(s, batch); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	running.Wait()
	b.StopTimer()
	must(b, s.Close())
	must(b, os.RemoveAll(dir))
}
