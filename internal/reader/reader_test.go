package reader_test

import (
	"context"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/rig"
)

// drain fills chunks up to the reader's end, or its first error.
func drain(in *reader.Reader) (bodies []string, offsets []int64, err error) {
	var records []codec.Record
	for err == nil && in.More() {
		records, err = in.Fill(records, &offsets, reader.ScanSize)
	}
	for _, rec := range records {
		bodies = append(bodies, string(rec.Body))
	}
	return bodies, offsets, err
}

// lend steps through the chunk that is loaded, without decoding.
func lend(t *testing.T, in *reader.Reader) (bodies []string) {
	t.Helper()
	for {
		found, err := in.Step(nil)
		check.OK(t, err)
		if !found {
			return bodies
		}
		bodies = append(bodies, string(in.Found.Body))
	}
}

func TestEveryChunkSizeGivesTheSameMessages(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		// Another topic leaves no gap, one that is read across, or one that is not.
		gaps := []int{0, 0, 100, 3000}
		want := rig.Numbered(60, 300)
		for i, body := range want {
			r.Put("orders", body)
			if gap := gaps[i%len(gaps)]; gap > 0 {
				r.Put("other", strings.Repeat("x", gap))
			}
		}
		for _, size := range []int{1, 1000, 5000, reader.ScanSize} {
			in := r.Records.Reader(r.Queue("orders"), 3, nil)
			in.End = 57
			var got []string
			for in.More() {
				check.OK(t, in.Load(size))
				got = append(got, lend(t, in)...)
			}
			check.Equal(t, got, want[3:57])
		}
	})
}

func TestTagsThatShareACodeAreToldApart(t *testing.T) {
	check.Equal(t, codec.TagsCode("Aa"), codec.TagsCode("BB"))
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		for _, tag := range []string{"BB", "Aa", "", "red", "BB", "Aa", "blue"} {
			r.PutMessage(codec.Message{Topic: "orders", Tag: tag, Body: []byte(tag)})
		}
		tags, want := []string{"Aa", "red"}, []string{"Aa", "red", "Aa"}
		decoding := r.Records.Reader(r.Queue("orders"), 0, tags)
		got, offsets, err := drain(decoding)
		check.OK(t, err)
		check.Equal(t, got, want)
		check.Equal(t, offsets, []int64{1, 3, 5})

		lending := r.Records.Reader(r.Queue("orders"), 0, tags)
		check.OK(t, lending.Load(reader.ScanSize))
		check.Equal(t, lend(t, lending), want)
	})
}

func TestAReaderStopsAtDamageUntilItIsGivenUp(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Put("orders", "before")
		damaged := r.PutMessage(codec.Message{Topic: "orders", Body: []byte("damaged")})
		r.Put("orders", "after")
		r.DamageBody(damaged.LogOffset)

		in := r.Records.Reader(r.Queue("orders"), 0, nil)
		got, _, err := drain(in)
		check.Is(t, err, errs.ErrCorrupt, "orders/0 offset 1")
		check.Equal(t, got, []string{"before"})
		check.Equal(t, in.Next, damaged.Offset)

		r.Do(&state.Lose{Queue: in.Queue().Ref(), Offsets: state.Range{From: 1, To: 2}})
		got, _, err = drain(in)
		check.OK(t, err)
		check.Equal(t, got, []string{"after"})
	})
}

func TestWaitEndsForEachOfItsReasons(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Put("orders", "one")
		r.Put("other", "one")
		waitFor := func(ctx context.Context, in *reader.Reader, event func()) error {
			done := make(chan error, 1)
			go func() { done <- in.Wait(ctx) }()
			synctest.Wait()
			check.That(t, len(done) == 0, "Wait returned for no reason")
			event()
			return <-done
		}
		in := r.Records.Reader(r.Queue("orders"), 1, nil)
		ctx, cancel := context.WithCancel(t.Context())
		check.Is(t, waitFor(ctx, in, cancel), context.Canceled)

		check.OK(t, waitFor(t.Context(), in, func() { r.Put("orders", "two") }))
		check.That(t, in.More(), "the reader woke before the message was visible")

		in.Next = 2
		check.OK(t, waitFor(t.Context(), in, func() { r.Do(&state.DeleteTopic{Name: "orders"}) }))
		check.Is(t, in.Check(), errs.ErrNotFound)

		in = r.Records.Reader(r.Queue("other"), 1, nil)
		check.Is(t, waitFor(t.Context(), in, r.Stop), errs.ErrClosed)
	})
}

func TestADamagedMessageCountsAsStoredWithTheNext(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		start := time.Now().UnixMilli()
		var placed []journal.Result
		for range 4 {
			placed = append(placed, r.PutMessage(codec.Message{Topic: "orders", Body: []byte("body")}))
			rig.Pass(time.Second)
		}
		r.DamageBody(placed[1].LogOffset)
		for millis, want := range map[int64]int64{0: 0, 1: 1, 2000: 1, 2001: 3, 3000: 3, 3001: 4} {
			got, err := r.Records.OffsetAt(r.Queue("orders"), start+millis)
			check.OK(t, err)
			check.That(t, got == want, "the offset at %d ms is %d, want %d", millis, got, want)
		}
	})
}

func TestOnlyMessagesThatATopicStillHasAreFound(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		put := func(topic, id string) {
			r.PutMessage(codec.Message{Topic: topic, ID: id, Keys: []string{"key"}})
		}
		put("orders", "deleted")
		r.Do(&state.DeleteTopic{Name: "orders"})
		put("orders", "live") // at the offset that the deleted one had
		put("other", "elsewhere")

		found := check.All(t, r.Records.FindByKey("orders", "key", state.Range{To: math.MaxInt64}))
		check.Equal(t, len(found), 1)
		check.Equal(t, found[0].ID, "live")
		check.OK(t, check.Err(r.Records.FindByID("orders", "live")))
		check.Is(t, check.Err(r.Records.FindByID("orders", "deleted")), errs.ErrNotFound)
		check.Is(t, check.Err(r.Records.FindByID("orders", "elsewhere")), errs.ErrNotFound)
	})
}
