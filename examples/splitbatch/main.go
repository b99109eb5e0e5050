// Splitbatch stores 100,000 messages, too many for one batch, by way of batch.Split.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/batch"
)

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

	msgs := make([]millrace.Message, 100_000)
	for i := range msgs {
		msgs[i] = millrace.Message{Topic: "readings", Body: fmt.Appendf(nil, "sensor %d reports that all is well", i)}
	}
	// Each batch is atomic and costs one sync. The list as a whole is not atomic.
	batches := 0
	for b := range batch.Split(msgs, 1_000_000) {
		if _, err := store.PutBatch(context.Background(), b); err != nil {
			return err
		}
		batches++
	}
	first, next, err := store.Bounds(millrace.Queue{Topic: "readings"})
	if err == nil {
		fmt.Printf("stored %d messages in %d batches\n", next-first, batches)
	}
	return err
}
