package crashtest

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
)

var powerCuts = flag.Int("cuts", 5, "how many power cuts to make on a real file system")

// inOwnNamespace reports whether the test may mount. If not, it has run the test
// again in a mount namespace of its own, or skipped it.
func inOwnNamespace(t *testing.T) bool {
	const variable = "MILLRACE_TEST_UNSHARED"
	if os.Getenv(variable) != "" {
		return true
	}
	if os.Geteuid() != 0 {
		t.Skip("mounting needs root")
	}
	if out, err := exec.Command("unshare", "-m", "sh", "-c", "command -v mkfs.ext4 && losetup -f").CombinedOutput(); err != nil {
		t.Skipf("mounting needs unshare, mkfs.ext4 and loop devices: %v: %s", err, out)
	}
	cmd := exec.Command("unshare", "-m", os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$", fmt.Sprint("-cuts=", *powerCuts))
	cmd.Env = append(os.Environ(), variable+"=1")
	out, err := cmd.CombinedOutput()
	t.Logf("%s", out)
	check.OK(t, err)
	return false
}

func run(t *testing.T, command ...string) {
	t.Helper()
	out, err := exec.Command(command[0], command[1:]...).CombinedOutput()
	check.That(t, err == nil, "%v: %v: %s", command, err, out)
}

func newImage(t *testing.T, size string) string {
	image := filepath.Join(t.TempDir(), "image")
	run(t, "truncate", "-s", size, image)
	run(t, "mkfs.ext4", "-q", "-b", "4096", "-m", "0", "-E", "lazy_itable_init=0,lazy_journal_init=0", image)
	return image
}

func mount(t *testing.T, args ...string) (dir string, unmount func()) {
	dir = t.TempDir()
	run(t, append(append([]string{"mount"}, args...), dir)...)
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) }) // unless the test has
	return dir, func() { run(t, "umount", dir) }
}

// A copy of a mounted image has what the file system has sent to its disk, and
// nothing of what it has only cached.
func TestPowerCutsOnExt4(t *testing.T) {
	if !inOwnNamespace(t) {
		return
	}
	t.Run("keeping", func(t *testing.T) {
		c := cutPower(t, "durable writer")
		check.Equal(t, c.found, c.due)
	})
	t.Run("recycling", func(t *testing.T) {
		c := cutPower(t, "recycling writer")
		check.That(t, c.inRecycling > *powerCuts/2 && c.found > 0, "too few cuts came while segments were recycled")
	})
}

// cuts sums up some power cuts. After each, all appends acknowledged so far are due.
type cuts struct{ acknowledged, due, found, inRecycling int }

func cutPower(t *testing.T, role string) (c cuts) {
	r := rand.New(rand.NewPCG(1, 0))
	var image string
	var acknowledged []string
	forgotten := 0
	for life := range *powerCuts {
		if life%10 == 0 {
			image, acknowledged = newImage(t, "64M"), nil
		}
		dir, unmount := mount(t, "-o", "loop,commit=600", image)
		lines := kill(t, r, role, filepath.Join(dir, "store"), life, r.IntN(300))
		acknowledged = append(acknowledged, lines...)
		c.acknowledged += len(lines)
		c.due += len(acknowledged)
		check.OK(t, os.WriteFile(filepath.Join(dir, "unsynced"), []byte("x"), 0o644))
		run(t, "cp", "--sparse=always", image, image+".cut")
		unmount()

		// The check has a copy of its own, so that the next life meets the wreck too.
		run(t, "cp", "--sparse=always", image+".cut", image)
		dir, unmount = mount(t, "-o", "loop", image+".cut")
		if data, _ := os.ReadFile(filepath.Join(dir, "unsynced")); len(data) == 0 {
			forgotten++
		}
		if check.Err(os.Stat(filepath.Join(dir, "store", "state", "spare"))) == nil {
			c.inRecycling++
		}
		c.found += checkAppends(t, filepath.Join(dir, "store"), acknowledged)
		unmount()
	}
	t.Logf("%d cuts: %+v", *powerCuts, c)
	check.That(t, forgotten > *powerCuts/2, "only %d cuts lost a write that was never synced", forgotten)
	return c
}

func TestFullDisks(t *testing.T) {
	if !inOwnNamespace(t) {
		return
	}
	for _, system := range []string{"tmpfs", "ext4"} {
		for _, segmentSize := range []int64{0, 1 << 20} { // the default is larger than the disk
			for _, mode := range []millrace.FlushMode{millrace.FlushSync, millrace.FlushAsync} {
				t.Run(fmt.Sprintf("%s/segment=%d/mode=%d", system, segmentSize, mode), func(t *testing.T) {
					args := []string{"-t", "tmpfs", "-o", "size=16m", "tmpfs"}
					if system == "ext4" {
						args = []string{"-o", "loop", newImage(t, "24M")}
					}
					dir, _ := mount(t, args...)
					fillAndDrain(t, dir, &millrace.Options{Flush: mode, SegmentSize: segmentSize, Retention: millrace.Retention{Consumed: true}})
				})
			}
		}
	}
}

func fillAndDrain(t *testing.T, disk string, opts *millrace.Options) {
	dir, ballast := filepath.Join(disk, "store"), filepath.Join(disk, "ballast")
	s, err := millrace.Open(dir, opts)
	check.OK(t, err)
	defer func() { check.OK(t, s.Close()) }()
	m, next := millrace.Message{Topic: events.Topic, Body: make([]byte, 30_000)}, int64(0)
	for range 2 {
		first := next
		for err = nil; err == nil; {
			if _, err = s.Put(t.Context(), m); err == nil {
				next++
			}
		}
		check.Is(t, err, millrace.ErrFull)
		check.That(t, !errors.Is(err, millrace.ErrFailed) && next-first > 300, "after %d messages: %v", next-first, err)

		// Another program takes every last byte, also those that Close gives back.
		check.OK(t, s.Close())
		check.Is(t, os.WriteFile(ballast, make([]byte, 8<<20), 0o644), syscall.ENOSPC)
		s, err = millrace.Open(dir, opts)
		check.OK(t, err)
		check.Is(t, check.Err(s.Put(t.Context(), m)), millrace.ErrFull)
		check.Equal(t, int64(len(check.All(t, s.Read(events, first)))), next-first)
		for offset := first; offset <= next; offset += min(20, max(next-offset, 1)) {
			check.OK(t, s.CommitOffset(t.Context(), "g", events, offset))
		}

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		for err = millrace.ErrFull; errors.Is(err, millrace.ErrFull); {
			_, err = s.Put(ctx, m)
		}
		cancel()
		check.OK(t, errors.Join(err, os.Remove(ballast)))
		next++
	}
}
