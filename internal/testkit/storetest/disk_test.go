package storetest

import (
	"context"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/simdisk"
)

func (f *fixture) onLogSync(hook func() error) {
	f.disk.SetHook(func(op, name string) error {
		if op == "sync" && strings.Contains(name, "commitlog") {
			return hook()
		}
		return nil
	})
}

func (f *fixture) hangSyncs() (release func()) {
	released := make(chan struct{})
	f.onLogSync(func() error { <-released; return nil })
	return func() { close(released) }
}

func (f *fixture) cutPower(seed uint64) {
	survivor := f.disk.Cut(rand.New(rand.NewPCG(seed, 0)))
	_ = f.Close() // it is in vain
	f.mount(survivor)
	f.open()
}

func TestAHungSyncTimesOutAndShowsNothingEarly(t *testing.T) {
	simulate(t, millrace.Options{FlushTimeout: 2 * time.Second}, func(t *testing.T, f *fixture) {
		f.put("orders", "a")
		release, start := f.hangSyncs(), time.Now()
		r, err := f.Put(f.ctx, millrace.Message{Topic: "orders", Body: []byte("b")})
		check.Is(t, err, millrace.ErrFlushTimeout)
		check.Equal(t, r.Offset, 1)
		ctx, cancel := context.WithTimeout(f.ctx, time.Second)
		defer cancel()
		r, err = f.Put(ctx, millrace.Message{Topic: "orders", Body: []byte("c")})
		check.Is(t, err, context.DeadlineExceeded)
		check.Equal(t, r.Offset, 2)
		f.send(millrace.Message{Topic: "orders", Body: []byte("d"), NoWait: true})
		check.Equal(t, time.Since(start), 3*time.Second)
		f.checkBodies(orders, "a")

		killed := f.disk.Kill()
		check.Is(t, f.Close(), millrace.ErrFlushTimeout)
		release()
		pass(time.Second)
		f.open()
		f.checkBodies(orders, "a", "b", "c", "d")
		f.close()
		f.mount(killed)
		f.open()
		f.checkBodies(orders, "a", "b", "c", "d")
	})
}

func TestOneFailedSyncIsFinal(t *testing.T) {
	for _, mode := range modes {
		simulate(t, millrace.Options{Flush: mode}, func(t *testing.T, f *fixture) {
			f.put("orders", "a")
			check.OK(t, f.Sync(f.ctx))
			var syncs atomic.Int32
			f.onLogSync(func() error {
				if time.Sleep(time.Second); syncs.Add(1) == 1 {
					return simdisk.ErrIO
				}
				return nil
			})
			waiters := make(chan error)
			for range 8 {
				go func() {
					_, err := f.Put(f.ctx, millrace.Message{Topic: "other"})
					if err == nil && mode == millrace.FlushAsync {
						err = f.Sync(f.ctx)
					}
					waiters <- err
				}()
			}
			for range 8 {
				check.Is(t, <-waiters, millrace.ErrFailed, simdisk.ErrIO.Error())
			}
			check.Is(t, check.Err(f.Put(f.ctx, millrace.Message{Topic: "orders"})), millrace.ErrFailed)
			check.Is(t, f.Sync(f.ctx), millrace.ErrFailed)
			check.Is(t, f.Stats().Failure, millrace.ErrFailed)
			f.checkBodies(orders, "a")
			f.checkLogged("cannot be written")
			check.Is(t, f.Close(), millrace.ErrFailed)
			check.Equal(t, syncs.Load(), 1)

			f.open()
			f.put("orders", "b")
			check.OK(t, f.Sync(f.ctx))
			f.cutPower(1)
			f.checkBodies(orders, "a", "b")
			f.verify()
		})
	}
}

func TestAsyncPutsBecomeDurableUnasked(t *testing.T) {
	simulate(t, millrace.Options{Flush: millrace.FlushAsync}, func(t *testing.T, f *fixture) {
		f.put("orders", "a")
		pass(499 * time.Millisecond)
		check.Equal(t, f.Stats().LogDurable, 0)
		pass(time.Millisecond)
		f.cutPower(1)
		f.checkBodies(orders, "a")
	})
}

func TestAnOffsetNeverOutlivesItsMessages(t *testing.T) {
	lost := 0
	for seed := range uint64(20) {
		simulate(t, millrace.Options{Flush: millrace.FlushAsync}, func(t *testing.T, f *fixture) {
			f.put("orders", numbered(90, 0)...)
			check.OK(t, f.Sync(f.ctx))
			f.put("orders", numbered(10, 0)...)
			check.OK(t, f.CommitOffset(f.ctx, "billing", orders, 100))
			f.cutPower(seed)
			if f.put("orders", "v", "w", "x", "y", "z")[0].Offset < 100 {
				lost++
			}
			c := f.consume(billing, nil)
			pass(time.Second)
			check.That(t, strings.HasSuffix(strings.Join(c.bodies(), ""), "vwxyz"), "got %q", c.bodies())
		})
	}
	check.That(t, lost > 0, "no cut lost a message")
}

func TestAnIdleStoreDoesNoIO(t *testing.T) {
	for _, mode := range modes {
		opts := millrace.Options{Flush: mode, DedupWindow: time.Second, Retention: millrace.Retention{MaxAge: 48 * time.Hour, MaxBytes: 1 << 30}}
		simulate(t, opts, func(t *testing.T, f *fixture) {
			f.send(millrace.Message{Topic: "orders", ID: "a"})
			f.send(millrace.Message{Topic: "orders", DeliverAt: time.Now().Add(48 * time.Hour)})
			f.consume(billing, nil)
			pass(time.Minute)
			var ops list[string]
			f.disk.SetHook(func(op, name string) error { ops.add(op + " " + name); return nil })
			pass(24 * time.Hour)
			check.Equal(t, ops.all(), nil)
		})
	}
}

// This one is in real time, since simulated time stands still for a mutex.
func TestAHungWriteHoldsNoCallerUp(t *testing.T) {
	f := &fixture{t: t, ctx: t.Context(), dir: filepath.Join(t.TempDir(), "store")}
	f.opts.FlushTimeout = 200 * time.Millisecond
	f.mount(simdisk.New(filepath.Dir(f.dir), simdisk.Portable))
	f.open()
	f.send(millrace.Message{Topic: "orders", NoWait: true})
	release := make(chan struct{})
	defer close(release)
	f.disk.SetHook(func(op, name string) error {
		if op == "write" && strings.Contains(name, "commitlog") {
			<-release
		}
		return nil
	})
	check.Is(t, check.Err(f.Put(f.ctx, millrace.Message{Topic: "orders"})), millrace.ErrFlushTimeout)
	check.Is(t, f.Close(), millrace.ErrFlushTimeout)
}
