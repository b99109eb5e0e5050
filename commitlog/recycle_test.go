package commitlog_test

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/simdisk"
	"github.com/millrace/millrace/internal/vfs"
)

const recycledSize = 8 << 10

// recycling is an Async log on a simulated disk, whose first three segments are full of
// old records and ready to go.
type recycling struct {
	*commitlog.Log
	t    *testing.T
	dir  string
	disk *simdisk.Disk
}

func withRecycling(t *testing.T, test func(*testing.T, *recycling)) {
	synctest.Test(t, func(t *testing.T) {
		r := &recycling{t: t, dir: filepath.Join(t.TempDir(), "log")}
		r.openOn(simdisk.New(filepath.Dir(r.dir), simdisk.Linux))
		for r.End() < 3*recycledSize-1500 {
			r.add("old!", 1000)
		}
		r.add("new!", 2000)
		check.OK(t, r.SaveCheckpoint(t.Context(), commitlog.Checkpoint{LogOffset: r.End()}))
		test(t, r)
	})
}

func (r *recycling) openOn(disk *simdisk.Disk) {
	if r.Log != nil {
		_ = r.Close() // it is in vain
	}
	r.disk = disk
	r.t.Cleanup(vfs.Mount(filepath.Dir(r.dir), disk))
	log, err := commitlog.Open(r.dir, &commitlog.Options{Async: true, SegmentSize: recycledSize, MaxReserve: 1024})
	check.OK(r.t, err)
	r.Log = log
	r.t.Cleanup(func() { _ = log.Close() }) // the test may have closed it
}

// add appends a record of a size, whose body repeats a word.
func (r *recycling) add(word string, size int) int64 {
	const overhead = 126
	body := bytes.Repeat([]byte(word), size)[:size-overhead]
	b, _, err := new(codec.Encoder).Append(nil, &codec.Message{Topic: "t", ID: "a", Body: body}, nil, time.Now())
	check.That(r.t, err == nil && len(b) == size, "%d bytes, %v", len(b), err)
	at, err := r.Append(r.t.Context(), b)
	check.OK(r.t, err)
	synctest.Wait()
	return at
}

func (r *recycling) recycle(limit int64) (ahead int64) {
	inner := backstage.Of(r.Log)
	check.OK(r.t, inner.Recycle([]int64{0, recycledSize, 2 * recycledSize}, limit))
	synctest.Wait()
	return inner.Ahead()
}

// hasOldBytes looks through every file.
func (r *recycling) hasOldBytes(path string) bool {
	entries, _ := r.disk.List(path) // a file has none
	for _, e := range entries {
		if r.hasOldBytes(filepath.Join(path, e.Name)) {
			return true
		}
	}
	data, err := vfs.ReadFile(r.disk, path, math.MaxInt32)
	check.OK(r.t, err)
	return bytes.Contains(data, []byte("old!old!"))
}

func (r *recycling) offsets() (all []int64) {
	for raw, err := range r.Scan(r.Status().First, r.End()) {
		check.OK(r.t, err)
		all = append(all, raw.LogOffset())
	}
	return all
}

// Appends of a few sizes often end just where an old blank was, at a sector's start.
func TestAPowerCutLeavesAPrefixInRecycledSegments(t *testing.T) {
	for seed := range uint64(1000) {
		withRecycling(t, func(t *testing.T, r *recycling) {
			random := rand.New(rand.NewPCG(seed, 0))
			want, durable := r.offsets(), r.End()
			for range 5 + random.IntN(25) {
				want = append(want, r.add("new!", []int{1536, 1536, 2048, 3584}[random.IntN(4)]))
				if random.IntN(6) == 0 {
					check.OK(t, r.Sync(t.Context()))
					durable = r.End()
				}
				if oldest := r.Segments()[0]; oldest+2*recycledSize < durable && random.IntN(2) == 0 {
					check.OK(t, backstage.Of(r.Log).Recycle([]int64{oldest}, math.MaxInt64))
				}
			}

			r.openOn(r.disk.Cut(random))
			got := r.offsets()
			check.That(t, r.End() >= durable, "the log ends at %d, and was durable up to %d", r.End(), durable)
			want = want[slices.Index(want, got[0]):]
			check.Equal(t, got, want[:min(len(got), len(want))])
			for _, start := range r.Segments() {
				check.That(t, start < 3*recycledSize || !r.hasOldBytes(check.Segment(r.dir, start)), "old bytes are left at %d", start)
			}
		})
	}
}

func TestOldBytesAreNoTornTail(t *testing.T) {
	for seed := range uint64(40) {
		withRecycling(t, func(t *testing.T, r *recycling) {
			r.recycle(math.MaxInt64)
			for r.End() < 4*recycledSize+1000 {
				r.add("new!", 1000)
			}
			check.OK(t, r.Sync(t.Context()))
			synctest.Wait()
			end := r.End()
			check.That(t, r.hasOldBytes(filepath.Join(r.dir, "commitlog")), "the test has no old bytes to meet")
			reader, err := commitlog.Open(r.dir, &commitlog.Options{ReadOnly: true})
			check.OK(t, errors.Join(err, reader.Close()))
			check.Equal(t, reader.Recovery().TornBytes, 0)

			if seed == 0 {
				r.openOn(r.disk.Kill())
			} else {
				r.openOn(r.disk.Cut(rand.New(rand.NewPCG(seed, 0))))
			}
			check.Equal(t, [2]int64{r.End(), r.Recovery().TornBytes}, [2]int64{end, 0})
			check.That(t, !r.hasOldBytes(r.dir), "recovery has left old bytes")
		})
	}
}

func TestATornAppendInARecycledSegmentIsSetAside(t *testing.T) {
	withRecycling(t, func(t *testing.T, r *recycling) {
		r.recycle(math.MaxInt64)
		at := int64(0)
		for at < 4*recycledSize {
			at = r.add("new!", 1000)
		}
		killed := r.disk.Kill()
		check.OK(t, vfs.With(killed, check.Segment(r.dir, at), vfs.Write, func(f vfs.File) error { return vfs.WriteZeros(f, 500, 100) }))
		r.openOn(killed)
		check.Equal(t, [2]int64{r.Recovery().TornBytes, int64(len(r.offsets()))}, [2]int64{1000, 7})
	})
}

func TestAFileInUseIsNotWrittenOver(t *testing.T) {
	withRecycling(t, func(t *testing.T, r *recycling) {
		reader, err := commitlog.Open(r.dir, &commitlog.Options{ReadOnly: true})
		check.OK(t, err)
		check.OK(t, check.Err(reader.Read(0)))
		check.OK(t, check.Err(r.Read(recycledSize))) // the log's own views are no obstacle
		check.Equal(t, r.recycle(math.MaxInt64), 2*recycledSize)
		for range 40 {
			r.add("new!", 1000)
		}
		check.OK(t, check.Err(reader.Read(1000)))
		check.That(t, check.Err(reader.Read(recycledSize)) != nil, "a recycled segment can still be read")
		check.OK(t, reader.Close())
	})
}

func TestOldBytesAreGoneAfter(t *testing.T) {
	for name, act := range map[string]func(*recycling) error{
		"Shed":   func(r *recycling) error { return backstage.Of(r.Log).Shed(r.t.Context(), 0) },
		"a rest": func(*recycling) error { time.Sleep(3 * time.Second); return nil },
		"Close":  func(r *recycling) error { return r.Close() },
	} {
		for appends := range 16 {
			withRecycling(t, func(t *testing.T, r *recycling) {
				r.recycle(math.MaxInt64)
				for range appends {
					r.add("new!", 1000)
				}
				want := r.offsets()
				check.That(t, r.hasOldBytes(r.dir), "the test has no old bytes to meet")
				check.OK(t, act(r))
				synctest.Wait()
				check.That(t, !r.hasOldBytes(r.dir), "old bytes are left after %s", name)
				check.That(t, name == "Close" || backstage.Of(r.Log).Ahead() == 0, "space is still held after %s", name)
				r.openOn(r.disk.Kill())
				check.Equal(t, r.offsets(), want)
			})
		}
	}
}

func TestFilesCountOnTheirWayToBeingSpares(t *testing.T) {
	withRecycling(t, func(t *testing.T, r *recycling) {
		least := int64(math.MaxInt64)
		r.disk.SetHook(func(op, name string) error {
			if op == "syncdir" && filepath.Base(name) == "commitlog" {
				least = min(least, backstage.Of(r.Log).Ahead())
			}
			return nil
		})
		r.recycle(math.MaxInt64)
		r.disk.SetHook(nil)
		check.Equal(t, least, 3*recycledSize)
	})
}

func TestSparesKeepToTheirLimit(t *testing.T) {
	for limit, want := range map[int64]int64{-1: 0, recycledSize - 1: 0, 2*recycledSize + 1: 2 * recycledSize} {
		withRecycling(t, func(t *testing.T, r *recycling) {
			check.Equal(t, r.recycle(limit), want)
			check.Equal(t, r.Segments(), []int64{3 * recycledSize})
		})
	}
	withRecycling(t, func(t *testing.T, r *recycling) {
		time.Sleep(time.Minute)
		check.Equal(t, r.recycle(math.MaxInt64), 0) // an idle log has no use for any
	})
}
