package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/millrace/millrace"
)

// BenchmarkStore opens, recovers, verifies and reindexes a store of 1 KiB messages.
func BenchmarkStore(b *testing.B) {
	for _, gigabytes := range []int{1, 10} {
		b.Run(fmt.Sprintf("%dGB", gigabytes), func(b *testing.B) {
			if gigabytes > 1 && !*large {
				b.Skip("needs -large")
			}
			dir := b.TempDir()
			s := openAt(b, dir, async)
			fill(b, s, 1024, gigabytes*1e9/1220)
			size := s.Stats().LogEnd
			must(b, s.Close())

			b.Run("open", func(b *testing.B) { reopen(b, dir, func() {}) })
			b.Run("verify", func(b *testing.B) {
				b.SetBytes(size)
				b.ReportAllocs()
				for b.Loop() {
					_, err := millrace.Verify(ctx, dir)
					must(b, err)
				}
			})
			b.Run("reindex", func(b *testing.B) {
				b.SetBytes(size)
				b.ReportAllocs()
				reopen(b, dir, func() { must(b, os.RemoveAll(filepath.Join(dir, "consumequeue"))) })
			})
			for _, megabytes := range []int{5, 50} {
				b.Run(fmt.Sprintf("crash/tail=%dMB", megabytes), func(b *testing.B) { recoverTail(b, dir, megabytes) })
			}
		})
	}
}

// reopen times Open alone.
func reopen(b *testing.B, dir string, before func()) {
	for range b.N {
		b.StopTimer()
		before()
		b.StartTimer()
		s := openAt(b, dir, async)
		b.StopTimer()
		must(b, s.Close())
	}
}

// recoverTail leaves a store as a crash would, by putting its old checkpoints back.
func recoverTail(b *testing.B, dir string, megabytes int) {
	state, saved := filepath.Join(dir, "state"), b.TempDir()
	must(b, os.CopyFS(saved, os.DirFS(state)))
	s := openAt(b, dir, async)
	fill(b, s, 1024, megabytes*1e6/1220)
	must(b, s.Close())
	b.ResetTimer()
	reopen(b, dir, func() {
		must(b, os.RemoveAll(state))
		must(b, os.CopyFS(state, os.DirFS(saved)))
	})
}
