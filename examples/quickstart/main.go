// Quickstart puts a message and a batch, reopens the store and reads them back.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/millrace/millrace"
)

func main() {
	dir, err := os.MkdirTemp("", "millrace")
	if err != nil {
		log.Fatal(err)
	}
	if err := errors.Join(write(dir), read(dir), os.RemoveAll(dir)); err != nil {
		log.Fatal(err)
	}
}

func write(dir string) (err error) {
	store, err := millrace.Open(dir, nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()

	ctx := context.Background()
	if _, err := store.Put(ctx, millrace.Message{Topic: "orders", Tag: "created", Body: []byte("order 1")}); err != nil {
		return err
	}
	// A batch is stored whole or not at all.
	_, err = store.PutBatch(ctx, []millrace.Message{
		{Topic: "orders", Tag: "paid", Body: []byte("order 1")},
		{Topic: "orders", Tag: "shipped", Body: []byte("order 1")},
	})
	return err
}

func read(dir string) (err error) {
	store, err := millrace.Open(dir, nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()

	for rec, err := range store.Read(millrace.Queue{Topic: "orders"}, millrace.Oldest) {
		if err != nil {
			return err
		}
		fmt.Printf("%d: %s %s\n", rec.Offset, rec.Body, rec.Tag)
	}
	return nil
}
