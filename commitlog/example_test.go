package commitlog_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
)

// A bare write-ahead log.
func Example() {
	dir, err := os.MkdirTemp("", "wal")
	must(err)
	defer os.RemoveAll(dir)
	wal, err := commitlog.Open(dir, nil)
	must(err)

	// These two survive a crash together or not at all.
	var encoder codec.Encoder
	var records []byte
	for _, change := range []string{"debit 5", "credit 5"} {
		records, _, err = encoder.Append(records, &codec.Message{Topic: "wal", Body: []byte(change)}, nil, time.Now())
		must(err)
	}
	_, err = wal.Append(context.Background(), records)
	must(err)

	for raw, err := range wal.Scan(wal.Recovery().Checkpoint.LogOffset, wal.End()) {
		must(err)
		rec, err := codec.Decode(raw.Bytes())
		must(err)
		fmt.Println(rec.LogOffset, string(rec.Body))
	}
	must(wal.Close())
	// Output:
	// 0 debit 5
	// 166 credit 5
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
