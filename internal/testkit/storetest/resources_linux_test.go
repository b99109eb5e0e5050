package storetest

import (
	"context"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
)

func heap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// held counts the descriptors and mappings that the process has below dir.
func held(t *testing.T, dir string) int {
	maps, err := os.ReadFile("/proc/self/maps")
	check.OK(t, err)
	n := strings.Count(string(maps), dir)
	fds, err := filepath.Glob("/proc/self/fd/*")
	check.OK(t, err)
	for _, fd := range fds {
		if target, _ := os.Readlink(fd); strings.HasPrefix(target, dir) {
			n++
		}
	}
	return n
}

func TestANewStoreIsSmallAndCloseLeavesNothing(t *testing.T) {
	for _, mode := range modes {
		before := heap()
		f := open(t, millrace.Options{Flush: mode})
		f.put("orders", "a")
		f.checkBodies(orders, "a")
		check.OK(t, f.Sync(f.ctx))
		blocks := int64(0)
		check.OK(t, filepath.WalkDir(f.dir, func(path string, _ fs.DirEntry, _ error) error {
			var stat syscall.Stat_t
			err := syscall.Stat(path, &stat)
			blocks += stat.Blocks
			return err
		}))
		used := heap() - before
		t.Logf("%d bytes of disk, %d of heap", blocks*512, used)
		check.That(t, blocks*512 <= 8<<20 && used <= 5<<20, "too large")
		check.That(t, held(t, f.dir) > 0, "the count sees nothing")
		f.close()
		check.Equal(t, held(t, f.dir), 0)
	}
}

func TestAThousandSegmentsLeaveNothingBehind(t *testing.T) {
	f := open(t, millrace.Options{Flush: millrace.FlushAsync, SegmentSize: small, Retention: millrace.Retention{MaxBytes: 1 << 20}})
	var heaps []int64
	for range 4 {
		f.put("orders", numbered(250, 3000)...)
		check.OK(t, f.Sync(f.ctx))
		_ = check.FirstErr(f.Read(orders, millrace.Oldest)) // retention may overtake it
		// A sweep under way has a few more.
		for deadline := time.Now().Add(10 * time.Second); held(t, f.dir) >= 25; time.Sleep(time.Millisecond) {
			check.That(t, time.Now().Before(deadline), "%d descriptors and mappings", held(t, f.dir))
		}
		heaps = append(heaps, heap())
	}
	check.That(t, heaps[3]-heaps[0] < 1<<20, "the heap grows: %v", heaps)
}

// This is for the race detector.
func TestStatsMayBeTakenDuringClose(t *testing.T) {
	for range 5 {
		f := open(t, millrace.Options{Flush: millrace.FlushAsync})
		f.put("orders", "a")
		closed := make(chan error, 1)
		go func() { closed <- f.Close() }()
		for len(closed) == 0 {
			check.Equal(t, f.Stats().Puts, 1)
		}
		check.OK(t, <-closed)
	}
}

func TestAnAsyncPutAllocatesNothing(t *testing.T) {
	if raceEnabled {
		t.Skip("the race detector empties pools at random")
	}
	f := open(t, millrace.Options{Flush: millrace.FlushAsync})
	m := millrace.Message{Topic: "orders", Body: make([]byte, 128), Tag: "t", Keys: []string{"k"}, Properties: map[string]string{"a": "b"}}
	check.Equal(t, testing.AllocsPerRun(50_000, func() { check.OK(t, check.Err(f.Put(f.ctx, m, millrace.ToQueue(0)))) }), 0)
}

func TestTenThousandQueuesWithFewDescriptors(t *testing.T) {
	queues := 10_000
	if raceEnabled {
		queues /= 10
	}
	var was syscall.Rlimit
	check.OK(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &was))
	check.OK(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 256, Max: was.Max}))
	defer func() { check.OK(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &was)) }()
	f := open(t, millrace.Options{Flush: millrace.FlushAsync})
	f.createOrders(queues)
	all := numbered(queues, 0)
	f.put("orders", all...)
	f.reopen()
	for id, body := range slices.All(all) {
		f.checkBodies(millrace.Queue{Topic: "orders", ID: id}, body)
	}
}

func TestLanesLetGoOfWhatTheyHaveHandedOut(t *testing.T) {
	const queues = 64
	f := open(t, millrace.Options{Flush: millrace.FlushAsync})
	f.createOrders(queues)
	f.put("orders", slices.Repeat(numbered(1, 256<<10), 2*queues)...)
	ctx, cancel := context.WithCancel(f.ctx)
	defer cancel()
	before, grown := heap(), int64(0)
	check.Is(t, f.Consume(ctx, billing, func(_ context.Context, r millrace.Record) error {
		if r.Offset == 1 {
			grown = heap() - before
			cancel()
		}
		return nil
	}), context.Canceled)
	check.That(t, grown < 8<<20, "one worker holds %d bytes", grown)
}

func TestASlowWriterAfterABurstWritesSmallPages(t *testing.T) {
	written := func() (n int) {
		counters, _ := os.ReadFile("/proc/self/io") // some kernels have none
		_, rest, found := strings.Cut(string(counters), "\nwrite_bytes: ")
		if !found {
			t.Skip("the kernel does not count what is written")
		}
		check.OK(t, check.Err(fmt.Sscan(rest, &n)))
		return n
	}
	f := open(t, millrace.Options{Flush: millrace.FlushAsync})
	trickle := func(n int) {
		for range n {
			f.put("orders", "small")
			check.OK(t, f.Sync(f.ctx))
		}
	}
	perFlush := math.MaxInt
	// On a busy machine the kernel may decline to split a page.
	for try := 0; try < 5 && perFlush >= 256<<10; try++ {
		f.put("orders", numbered(300, 100_000)...)
		trickle(10)
		before := written()
		trickle(20)
		perFlush = (written() - before) / 20
	}
	check.That(t, perFlush < 256<<10, "each flush wrote %d bytes", perFlush)
}
