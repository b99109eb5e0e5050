package storetest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
)

var (
	billing = millrace.Subscription{Group: "billing", Topic: "orders"}
	errBoom = errors.New("boom")
)

func tenSeconds(int) time.Duration { return 10 * time.Second }

func with(change func(*millrace.Subscription)) millrace.Subscription {
	sub := billing
	change(&sub)
	return sub
}

func TestOffsets(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		f.put("orders", "a", "b", "c")
		check.Is(t, check.Err(f.CommittedOffset("billing", orders)), millrace.ErrNotFound)
		check.Is(t, f.CommitOffset(f.ctx, "billing", orders, 4), millrace.ErrOutOfRange)
		check.Is(t, f.CommitOffset(f.ctx, "billing", orders, -1), millrace.ErrOutOfRange)
		check.OK(t, f.CommitOffset(f.ctx, "billing", orders, 2))
		f.crash()
		c := f.consume(billing, nil)
		pass(time.Second)
		check.OK(t, f.CommitOffset(f.ctx, "billing", orders, 1)) // back, under a running consumer
		pass(time.Second)
		check.Equal(t, c.bodies(), []string{"c", "b", "c"})
		check.Is(t, f.DeleteGroup(f.ctx, "billing"), millrace.ErrInvalid, "consuming")
		c.stop(t)
		f.checkCommitted("billing", orders, 3)
		for bound, want := range map[int64]int64{millrace.Oldest: 0, millrace.Newest: 3} {
			check.OK(t, f.CommitOffset(f.ctx, "billing", orders, bound))
			f.checkCommitted("billing", orders, want)
		}
		groups, err := f.Groups()
		check.OK(t, err)
		check.Equal(t, groups, []string{"billing"})
		check.OK(t, f.DeleteGroup(f.ctx, "billing"))
		f.forgetCaches()
		check.Is(t, f.DeleteGroup(f.ctx, "billing"), millrace.ErrNotFound)
	})
}

func TestBadSubscriptions(t *testing.T) {
	f := open(t, millrace.Options{})
	for _, sub := range []millrace.Subscription{
		{}, {Group: "g"}, {Topic: "t"}, {Group: "../x", Topic: "t"}, {Group: strings.Repeat("g", 121), Topic: "t"}, {Group: "g", Topic: "a/b"},
		{Group: "%MILLRACE%", Topic: "t"}, {Group: "g", Topic: "t", Workers: -1}, {Group: "g", Topic: "t", BatchSize: -1},
	} {
		check.Is(t, <-f.consume(sub, nil).done, millrace.ErrInvalid)
	}
	for field, change := range map[string]func(*millrace.Subscription){
		"Timeout":    func(s *millrace.Subscription) { s.Timeout = -1 },
		"Weights[1]": func(s *millrace.Subscription) { s.Weights = []int{1, 0} },
		"Weights[0]": func(s *millrace.Subscription) { s.Weights = []int{math.MaxInt} },
		"Weights":    func(s *millrace.Subscription) { s.Weights = slices.Repeat([]int{1}, 1<<16+1) },
	} {
		check.Is(t, <-f.consume(with(change), nil).done, millrace.ErrInvalid, field)
		check.Is(t, check.Err(f.Receiver(with(change))), millrace.ErrInvalid, field)
	}
	check.Is(t, f.Pause(f.ctx, "../x"), millrace.ErrInvalid, "group")
	check.Is(t, f.Consume(f.ctx, billing, nil), millrace.ErrInvalid, "handler")
	check.Equal(t, f.Stats().LogEnd, 0)
}

func TestGroupsAreIndependentAndFollowTheTopic(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		early := f.consume(billing, nil) // before the topic exists
		pass(0)
		f.put("orders", "a")
		oldest := f.consume(with(func(s *millrace.Subscription) { s.Group = "oldest" }), nil)
		newest := f.consume(with(func(s *millrace.Subscription) { s.Group, s.FromNewest = "newest", true }), nil)
		pass(0)
		f.createOrders(2)
		f.send(millrace.Message{Topic: "orders", Body: []byte("b")}, millrace.ToQueue(1))
		pass(0)
		check.OK(t, f.DeleteTopic(f.ctx, "orders"))
		pass(0)
		f.put("orders", "c")
		pass(0)
		check.Equal(t, [][]string{early.bodies(), oldest.bodies(), newest.bodies()}, [][]string{{"a", "b", "c"}, {"a", "b", "c"}, {"b", "c"}})
		f.close()
		check.Is(t, <-early.done, millrace.ErrClosed)
		f.open()
		f.checkCommitted("billing", orders, 1)
	})
}

func TestTheOffsetNeverPassesAnUnfinishedMessage(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		all, release := numbered(50, 0), make(chan struct{})
		f.put("orders", all...)
		c := f.consume(with(func(s *millrace.Subscription) { s.Workers = 4 }), func(_ context.Context, r millrace.Record) error {
			if r.Offset == 5 {
				<-release
			}
			return nil
		})
		pass(time.Second)
		check.Equal(t, sorted(c.bodies()), all)
		f.checkCommitted("billing", orders, 5)
		check.Equal(t, f.Stats().Groups, []millrace.GroupStats{{Group: "billing", Topic: "orders", Lag: 1, InHand: 1, Finished: 49, Oldest: time.Now().Add(-time.Second)}})
		f.crash()
		close(release)
		c = f.consume(billing, nil)
		pass(time.Second)
		check.Equal(t, c.bodies(), all[5:6])
		f.checkCommitted("billing", orders, 50)
	})
}

func TestOrderHoldsAsCallsComeAndGo(t *testing.T) {
	simulate(t, millrace.Options{Flush: millrace.FlushAsync}, func(t *testing.T, f *fixture) {
		f.createOrders(4)
		f.put("orders", numbered(400, 0)...)
		var next, busy [4]atomic.Int64
		handle := func(_ context.Context, r millrace.Record) error {
			if busy[r.QueueID].Add(1) != 1 || next[r.QueueID].Load() != r.Offset {
				t.Errorf("queue %d offset %d is out of turn", r.QueueID, r.Offset)
			}
			defer busy[r.QueueID].Add(-1)
			if time.Sleep(7 * time.Millisecond); r.Offset%10 == 0 && r.Retries == 0 {
				return millrace.RetryAfter(20*time.Millisecond, nil)
			}
			next[r.QueueID].Add(1)
			return nil
		}
		sub := with(func(s *millrace.Subscription) { s.Ordered, s.Workers = true, 2 })
		c := f.consume(sub, handle)
		for range 8 {
			other := f.consume(sub, handle)
			pass(45 * time.Millisecond)
			check.Is(t, <-f.consume(billing, nil).done, millrace.ErrInvalid, "Ordered")
			c.stop(t)
			check.That(t, len(c.bodies()) > 0, "a call got no share")
			c = other
		}
		pass(time.Minute)
		for id := range next {
			check.Equal(t, next[id].Load(), 100)
			f.checkCommitted("billing", millrace.Queue{Topic: "orders", ID: id}, 100)
		}
	})
}

func TestStoppingWaitsForHandlersAndUsesNoRetry(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		f.put("orders", "finishes", "interrupted", "untouched")
		c := f.consume(with(func(s *millrace.Subscription) { s.Workers, s.MaxRetries = 2, -1 }), func(ctx context.Context, r millrace.Record) error {
			<-ctx.Done()
			if time.Sleep(time.Second); r.Offset == 0 {
				return nil
			}
			return ctx.Err()
		})
		pass(0)
		c.stop(t)
		f.crash()
		c = f.consume(billing, nil)
		pass(0)
		check.Equal(t, c.bodies(), []string{"interrupted", "untouched"})
		check.Equal(t, c.got.all()[0].Retries, 0)
	})
}

func TestASlowHandlerHoldsLittleAndSlowsNoPut(t *testing.T) {
	simulate(t, millrace.Options{Flush: millrace.FlushAsync, SegmentSize: 1 << 20}, func(t *testing.T, f *fixture) {
		body, start := strings.Repeat("x", 10_000), time.Now()
		f.put("orders", slices.Repeat([]string{body}, 2000)...)
		pass(0)
		allocated := check.Allocated(func() {
			f.consume(billing, func(ctx context.Context, _ millrace.Record) error { <-ctx.Done(); return nil })
			pass(0)
		})
		check.That(t, allocated < 8<<20, "allocated %d bytes of a backlog of 20 MB", allocated)
		f.put("orders", numbered(100, 0)...)
		check.Equal(t, time.Since(start), 0)
	})
}

func TestAFilterThatMatchesNothingStillMovesTheOffset(t *testing.T) {
	messages := int64(1_000_000)
	if raceEnabled {
		messages /= 20
	}
	f := open(t, millrace.Options{Flush: millrace.FlushAsync})
	batch := slices.Repeat([]millrace.Message{{Topic: "orders", Tag: "Aa"}}, 10_000)
	for range messages / 10_000 {
		check.OK(t, check.Err(f.PutBatch(f.ctx, batch)))
	}
	f.close()
	synctest.Test(t, func(t *testing.T) {
		f := openAt(t, f.dir, f.opts)
		for _, tag := range []string{"other", "BB"} { // the second has the same code
			c := f.consume(millrace.Subscription{Group: tag, Topic: "orders", Tags: []string{tag}}, nil)
			pass(time.Second)
			f.checkCommitted(tag, orders, messages)
			check.Equal(t, len(c.bodies()), 0)
		}
	})
}

func TestConsumeBatch(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		f.put("orders", numbered(10, 0)...)
		var got list[string]
		done := make(chan error)
		go func() {
			done <- f.ConsumeBatch(f.ctx, with(func(s *millrace.Subscription) { s.BatchSize, s.Backoff = 4, tenSeconds }), func(_ context.Context, rs []millrace.Record) error {
				if got.add(fmt.Sprint(rs[0].Offset, len(rs), rs[0].Retries)); rs[0].Offset == 4 && rs[0].Retries == 0 {
					clear(rs) // they are the handler's
					return errBoom
				}
				return nil
			})
		}()
		pass(time.Minute)
		check.Equal(t, got.all(), []string{"0 4 0", "4 4 0", "8 2 0", "4 4 1"})
		f.close()
		check.Is(t, <-done, millrace.ErrClosed)
	})
}

func TestUpdateInAHandlerFinishesJustItsMessage(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		all := numbered(40, 0)
		f.put("orders", all...)
		consume := func(s *millrace.Store) {
			f.consume(with(func(s *millrace.Subscription) { s.Workers, s.Backoff = 3, tenSeconds }), func(ctx context.Context, r millrace.Record) error {
				time.Sleep(time.Duration(1+r.Offset%4) * time.Second)
				if r.Offset%7 == 0 && r.Retries == 0 {
					return errBoom
				}
				return s.Update(ctx, func(tx *millrace.Tx) error {
					return errors.Join(tx.Put(millrace.Message{Topic: "out", Body: r.Body}), tx.Finish("billing", r))
				})
			})
		}
		for range 30 {
			consume(f.Store)
			pass(4 * time.Second) // the crash comes before the consumer's own commit
			f.crash()
		}
		consume(f.Store) // a message that was in hand at many crashes is taken for their cause, and may yet await a retry
		pass(time.Minute)
		check.Equal(t, sorted(bodies(f.records(millrace.Queue{Topic: "out"}))), all)
	})
}

func TestAnOperatorsCommitIsNotTakenForAHandlers(t *testing.T) {
	simulate(t, millrace.Options{}, func(t *testing.T, f *fixture) {
		f.put("orders", "a", "b", "c")
		c := f.consume(with(func(s *millrace.Subscription) { s.MaxRetries = 1 }), func(ctx context.Context, r millrace.Record) error {
			time.Sleep(time.Duration(r.Retries) * time.Minute)
			return failOn("b", errBoom)(ctx, r)
		})
		pass(30 * time.Second) // the retry of b is in hand
		check.OK(t, f.CommitOffset(f.ctx, "billing", orders, 2))
		pass(time.Hour)
		check.Equal(t, c.bodies(), []string{"a", "b", "c", "b", "c"})
		f.checkBodies(deadLetters, "b")
	})
}
