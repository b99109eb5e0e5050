package consumequeue_test

import (
	"fmt"
	"log"
	"os"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/consumequeue"
)

func Example() {
	dir, err := os.MkdirTemp("", "index")
	must(err)
	defer os.RemoveAll(dir)
	q, err := consumequeue.Open(dir, nil)
	must(err)
	q.Append(consumequeue.Entry{LogOffset: 0, Size: 200, TagsCode: codec.TagsCode("created")})
	q.Append(consumequeue.Entry{LogOffset: 200, Size: 180})
	must(q.Flush())

	q, err = consumequeue.Open(dir, nil)
	must(err)
	for entry, err := range q.Range(0) {
		must(err)
		fmt.Printf("%+v\n", entry)
	}
	// Output:
	// {LogOffset:0 Size:200 TagsCode:1028554472}
	// {LogOffset:200 Size:180 TagsCode:0}
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
