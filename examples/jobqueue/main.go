// Jobqueue runs jobs on four workers, with retries, dead letters and a delay.
//
// It ends when its jobs are done, or on Ctrl-C. With -dir, what was left undone is
// taken up by the next run.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"time"

	"github.com/millrace/millrace"
)

func main() {
	dir := flag.String("dir", "", "keep the store here, and not in a temporary directory")
	flag.Parse()
	if err := run(*dir); err != nil {
		log.Fatal(err)
	}
}

func run(dir string) (err error) {
	if dir == "" {
		if dir, err = os.MkdirTemp("", "millrace"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	}
	store, err := millrace.Open(dir, &millrace.Options{Retention: millrace.Retention{Consumed: true}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()

	for _, job := range []millrace.Message{
		{Topic: "jobs", Body: []byte("easy")},
		{Topic: "jobs", Body: []byte("flaky")},
		{Topic: "jobs", Body: []byte("hopeless")},
		{Topic: "jobs", Body: []byte("malformed")},
		{Topic: "jobs", Body: []byte("delayed"), DeliverAt: time.Now().Add(time.Second)},
	} {
		if _, err := store.Put(ctx, job); err != nil {
			return err
		}
	}
	go func() {
		for ctx.Err() == nil && !idle(store.Stats()) {
			time.Sleep(100 * time.Millisecond)
		}
		stop() // a service would run until it is told to end
	}()

	// Consume returns once the running jobs have, with their progress committed.
	err = store.Consume(ctx, millrace.Subscription{
		Group: "workers", Topic: "jobs", Workers: 4, MaxRetries: 2,
		Backoff: func(retry int) time.Duration { return time.Duration(retry) * 100 * time.Millisecond },
	}, work)
	if !errors.Is(err, context.Canceled) {
		return err
	}
	return listDeadLetters(store)
}

func work(_ context.Context, job millrace.Record) error {
	switch name := string(job.Body); {
	case name == "malformed":
		return millrace.DeadLetterNow(errors.New("no retry would help"))
	case name == "hopeless", name == "flaky" && job.Retries == 0:
		return errors.New("the server is down")
	default:
		fmt.Printf("done: %s, after %d retries\n", name, job.Retries)
		return nil
	}
}

func idle(s millrace.Stats) bool {
	return len(s.Groups) > 0 && s.Groups[0].Lag+s.PendingRetries+s.PendingDelays == 0
}

func listDeadLetters(store *millrace.Store) error {
	for rec, err := range store.Read(millrace.Queue{Topic: millrace.DeadLetterTopic("workers")}, millrace.Oldest) {
		if errors.Is(err, millrace.ErrNotFound) { // there has never been one
			return nil
		} else if err != nil {
			return err
		}
		fmt.Printf("dead: %s: %s\n", rec.Body, rec.DeadLetter.Reason)
	}
	return nil
}
