package reader_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"reflect"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/consume"
	"github.com/millrace/millrace/internal/engine"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/rig"
)

const backlog = 3000

// withBacklog runs a test on a store with one seat, and some megabytes in the topic "orders". Their
// sizes vary by the thousand, so that guesses at a stretch's length go wrong both ways.
func withBacklog(t *testing.T, test func(t *testing.T, r *rig.Rig, logOffsets []int64)) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		var logOffsets []int64
		for i := range backlog {
			body := make([]byte, []int{2000, 6000, 500}[i/1000]+i%7)
			body[0] = byte(i)
			m := codec.Message{Topic: "orders", Tag: []string{"a", "b", "c"}[i%3], Body: body}
			logOffsets = append(logOffsets, r.PutMessage(m).LogOffset)
			if i%50 == 0 {
				r.Put("other", "between")
			}
		}
		check.OK(t, r.Journal.Sync(t.Context()))
		test(t, r, logOffsets)
	}, func(c *engine.Config) { c.Log.SegmentSize, c.Log.MaxReserve, c.Log.Async = 1<<20, 1<<18, true })
}

// chunk is all that a caller learns from one Fill.
type chunk struct {
	Records []codec.Record
	Offsets []int64
	Err     string
	Next    int64
}

// fillTo reads up to an offset, and past any damage.
func fillTo(t *testing.T, in *reader.Reader, to int64) (c chunk, helped bool) {
	t.Helper()
	for in.Next < to && in.More() {
		var err error
		c.Records, err = in.Fill(c.Records, &c.Offsets, reader.ScanSize)
		helped = helped || in.IsHelped()
		if errors.Is(err, errs.ErrCorrupt) {
			c.Err += err.Error()
			in.Next++
			continue
		}
		check.OK(t, err)
	}
	c.Next = in.Next
	return c, helped
}

func TestReadingAheadChangesNothingThatIsRead(t *testing.T) {
	withBacklog(t, func(t *testing.T, r *rig.Rig, logOffsets []int64) {
		random, q, helps := rand.New(rand.NewPCG(1, 0)), r.Queue("orders"), 0
		for range 3 {
			r.DamageBody(logOffsets[600+random.IntN(backlog-600)])
		}
		for _, tags := range [][]string{nil, {"a", "c"}} {
			in := r.Records.Reader(q, 0, tags)
			in.ReadsAhead = true
			for range 60 {
				switch random.IntN(8) {
				case 0:
					in.Next = random.Int64N(backlog)
				case 1, 2: // among those that are being read ahead
					from := min(in.Next+random.Int64N(300), backlog-10)
					r.Do(&state.Drop{Queue: q.Ref(), Offsets: state.GapsOf(state.Range{From: from, To: from + 3})})
				}
				if !in.More() {
					in.Next = 0
				}
				alone := r.Records.Reader(q, in.Next, tags)
				got, helped := fillTo(t, in, in.Next+1+random.Int64N(200))
				alone.End = got.Next
				want, _ := fillTo(t, alone, got.Next)
				check.Equal(t, got.Offsets, want.Offsets)
				check.Equal(t, got.Err, want.Err)
				check.Equal(t, reflect.DeepEqual(got.Records, want.Records), true) // cmp is slow on so many bytes
				if helped {
					helps++
				}
			}
			in.Release()
		}
		if helps < 20 {
			t.Errorf("only %d reads had help", helps)
		}
	})
}

// behindALargeMessage returns a reader whose first chunk, and segment, is a mebibyte's message.
func behindALargeMessage(t *testing.T) (*rig.Rig, *reader.Reader) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	r := rig.Open(t, func(c *engine.Config) { c.Log.SegmentSize, c.Log.MaxReserve, c.Log.Async = 1<<20+4096, 1<<18, true })
	r.PutMessage(codec.Message{Topic: "orders", Body: make([]byte, 1<<20+3000)})
	for range backlog {
		r.PutMessage(codec.Message{Topic: "orders", Body: make([]byte, 1000)})
	}
	check.OK(t, r.Journal.Sync(t.Context()))
	in := r.Records.Reader(r.Queue("orders"), 0, nil)
	in.ReadsAhead = true
	return r, in
}

func TestOneLargeMessageDoesNotShortenTheStretchesForGood(t *testing.T) {
	_, in := behindALargeMessage(t)
	chunks := 0
	for ; in.More(); chunks++ {
		check.OK(t, check.Err(in.Fill(nil, new([]int64), reader.ScanSize)))
	}
	check.That(t, chunks < backlog/20, "%d chunks", chunks)
}

func TestClosingWaitsForTheHelpersOfAReader(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	r, _ := behindALargeMessage(t)
	r.Reopen() // so that the index is read from its file
	var reading atomic.Int64
	r.Disk.SetHook(func(op, name string) error {
		if op == "read" && strings.Contains(name, "consumequeue") {
			reading.Add(1)
			defer reading.Add(-1)
			time.Sleep(50 * time.Millisecond)
		}
		return nil
	})
	in := r.Records.Reader(r.Queue("orders"), 0, nil)
	in.ReadsAhead = true
	fillTo(t, in, 1)
	time.Sleep(10 * time.Millisecond) // for them to begin
	in.Release()
	check.OK(t, r.Close())
	check.Equal(t, reading.Load(), 0)
}

func TestAConsumerThatIsMovedToTheEndGivesUpItsSeat(t *testing.T) {
	withBacklog(t, func(t *testing.T, r *rig.Rig, _ []int64) {
		ctx, stop := context.WithCancel(t.Context())
		call := consume.Call{Owner: state.Owner{Group: "billing", Topic: "orders"}, Workers: 1, BatchSize: 1}
		call.Handle = func(_ context.Context, rec codec.Record) error {
			if rec.Offset == backlog/3 {
				r.Do(&state.Commit{Group: "billing", Queue: r.Queue("orders").Ref(), Next: backlog})
			}
			return nil
		}
		seats := make(chan int, 1)
		time.AfterFunc(time.Minute, func() {
			seats <- r.Records.SeatsTaken()
			stop()
		})
		check.Is(t, r.Consumers.Run(ctx, call), context.Canceled)
		check.Equal(t, <-seats, 0)
	})
}

func TestOnlyASeatedReaderReadsAhead(t *testing.T) {
	withBacklog(t, func(t *testing.T, r *rig.Rig, _ []int64) {
		first, second := r.Records.Reader(r.Queue("orders"), 0, nil), r.Records.Reader(r.Queue("orders"), 0, nil)
		first.ReadsAhead, second.ReadsAhead = true, true
		isHelpedTo := func(in *reader.Reader, to int64) bool {
			_, helped := fillTo(t, in, to)
			return helped
		}
		check.Equal(t, isHelpedTo(first, 300), false) // it may yet be a short loop
		check.Equal(t, isHelpedTo(first, 1000), true)
		check.Equal(t, isHelpedTo(second, 1000), false)
		first.Release()
		check.Equal(t, isHelpedTo(second, backlog), true)
		check.Equal(t, r.Records.SeatsTaken(), 0)
	})
}

func TestAConsumerThatStopsGivesUpItsSeat(t *testing.T) {
	withBacklog(t, func(t *testing.T, r *rig.Rig, _ []int64) {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		call := consume.Call{Owner: state.Owner{Group: "billing", Topic: "orders"}, Workers: 1, BatchSize: 1}
		seats := 0
		call.Handle = func(_ context.Context, rec codec.Record) error {
			if rec.Offset == backlog/3 {
				seats = r.Records.SeatsTaken()
				stop()
			}
			return nil
		}
		check.Is(t, r.Consumers.Run(ctx, call), context.Canceled)
		check.Equal(t, seats, 1)
		check.Equal(t, r.Records.SeatsTaken(), 0)
	})
}
