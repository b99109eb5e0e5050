package millrace_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/millrace/millrace"
)

var ctx = context.Background()

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// openTemp opens a store that is deleted afterwards.
func openTemp(opts *millrace.Options) (store *millrace.Store, remove func()) {
	dir, err := os.MkdirTemp("", "millrace")
	must(err)
	store, err = millrace.Open(dir, opts)
	must(err)
	return store, func() { must(errors.Join(store.Close(), os.RemoveAll(dir))) }
}

func Example() {
	store, remove := openTemp(nil)
	defer remove()

	_, err := store.PutBatch(ctx, []millrace.Message{
		{Topic: "orders", Tag: "created", Body: []byte("order 1")},
		{Topic: "orders", Tag: "paid", Body: []byte("order 1")},
		{Topic: "orders", Tag: "created", Body: []byte("order 2")},
	})
	must(err)
	for rec, err := range store.Read(millrace.Queue{Topic: "orders"}, millrace.Oldest, millrace.WithTags("created")) {
		must(err)
		fmt.Println(rec.Offset, string(rec.Body))
	}
	// Output:
	// 0 order 1
	// 2 order 2
}

func ExampleStore_Scan() {
	store, remove := openTemp(nil)
	defer remove()

	for _, body := range []string{"one", "three"} {
		_, err := store.Put(ctx, millrace.Message{Topic: "words", Body: []byte(body)})
		must(err)
	}
	letters := 0
	for view, err := range store.Scan(millrace.Queue{Topic: "words"}, millrace.Oldest) {
		must(err)
		letters += len(view.Body()) // which is valid only in this step of the loop
	}
	fmt.Println(letters)
	// Output: 8
}

func ExampleStore_Put_idempotent() {
	store, remove := openTemp(&millrace.Options{DedupWindow: time.Hour})
	defer remove()

	for range 2 {
		receipt, err := store.Put(ctx, millrace.Message{Topic: "payments", ID: "payment-7"})
		must(err)
		fmt.Println(receipt.Offset, receipt.Duplicate)
	}
	// Output:
	// 0 false
	// 0 true
}

func ExampleStore_Consume() {
	store, remove := openTemp(nil)
	defer remove()
	_, err := store.Put(ctx, millrace.Message{Topic: "emails", Body: []byte("welcome")})
	must(err)

	running, stop := context.WithCancel(ctx)
	defer stop()
	err = store.Consume(running, millrace.Subscription{Group: "sender", Topic: "emails"}, func(_ context.Context, rec millrace.Record) error {
		fmt.Println(string(rec.Body), "after", rec.Retries, "retries")
		if rec.Retries == 0 {
			return millrace.RetryAfter(time.Millisecond, errors.New("the server is busy"))
		}
		stop()
		return nil
	})
	fmt.Println(err)
	// Output:
	// welcome after 0 retries
	// welcome after 1 retries
	// context canceled
}

// Each input yields exactly one output, however often the program is killed.
func ExampleStore_Update() {
	store, remove := openTemp(nil)
	defer remove()
	orders := millrace.Queue{Topic: "orders"}
	_, err := store.Put(ctx, millrace.Message{Topic: orders.Topic, Body: []byte("order 1")})
	must(err)

	from, err := store.CommittedOffset("invoicing", orders)
	if errors.Is(err, millrace.ErrNotFound) {
		from, err = millrace.Oldest, nil
	}
	must(err)
	for order, err := range store.Read(orders, from) {
		must(err)
		must(store.Update(ctx, func(tx *millrace.Tx) error {
			return errors.Join(
				tx.Put(millrace.Message{Topic: "invoices", Body: order.Body}),
				tx.Finish("invoicing", order))
		}))
	}
	fmt.Println(store.CommittedOffset("invoicing", orders))
	// Output: 1 <nil>
}
