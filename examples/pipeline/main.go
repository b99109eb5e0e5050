// Pipeline makes exactly one invoice of each order, though its handler fails both
// before and after doing so. Killing it would change nothing either.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/millrace/millrace"
)

const (
	group  = "invoicing"
	orders = 1000
)

var errHiccup = millrace.RetryAfter(time.Millisecond, errors.New("hiccup"))

func main() {
	dir, err := os.MkdirTemp("", "millrace")
	if err != nil {
		log.Fatal(err)
	}
	if err := errors.Join(run(dir), os.RemoveAll(dir)); err != nil {
		log.Fatal(err)
	}
}

func run(dir string) (err error) {
	store, err := millrace.Open(dir, nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	if err := store.CreateTopic(ctx, "invoices", millrace.TopicConfig{}); err != nil {
		return err
	}
	for i := range orders {
		if _, err := store.Put(ctx, millrace.Message{Topic: "orders", Body: fmt.Append(nil, "order ", i), NoWait: true}); err != nil {
			return err
		}
	}

	consumed := make(chan error, 1)
	go func() {
		defer stop()
		consumed <- store.Consume(ctx, millrace.Subscription{Group: group, Topic: "orders", Workers: 8},
			func(ctx context.Context, order millrace.Record) error { return invoice(ctx, store, order) })
	}()
	invoices, distinct := millrace.Queue{Topic: "invoices"}, map[string]bool{}
	for rec, followErr := range store.Follow(ctx, invoices, millrace.Oldest) {
		if distinct[string(rec.Body)], err = true, followErr; err != nil || len(distinct) == orders {
			break
		}
	}
	stop()
	if consumeErr := <-consumed; err != nil || !errors.Is(consumeErr, context.Canceled) {
		return errors.Join(consumeErr, err)
	}
	_, next, err := store.Bounds(invoices)
	if err == nil {
		fmt.Printf("%d orders, %d invoices\n", len(distinct), next)
	}
	return err
}

func invoice(ctx context.Context, store *millrace.Store, order millrace.Record) error {
	if order.Offset%10 == 1 && order.Retries == 0 {
		return errHiccup
	}
	// The invoice and the note that the order is done are one atomic append.
	err := store.Update(ctx, func(tx *millrace.Tx) error {
		if err := tx.Put(millrace.Message{Topic: "invoices", Body: fmt.Appendf(nil, "invoice for %s", order.Body)}); err != nil {
			return err
		}
		return tx.Finish(group, order)
	})
	if err == nil && order.Offset%10 == 2 {
		return errHiccup // too late to bring the order back
	}
	return err
}
