package batch_test

import (
	"fmt"
	"log"

	"github.com/millrace/millrace/batch"
	"github.com/millrace/millrace/codec"
)

func ExampleSplit() {
	msgs := make([]codec.Message, 5)
	for i := range msgs {
		msgs[i] = codec.Message{Topic: "logs", Body: make([]byte, 400)}
	}
	for b := range batch.Split(msgs, 1000) {
		fmt.Println(len(b), "messages")
	}
	// Output:
	// 2 messages
	// 2 messages
	// 1 messages
}

func ExampleDecode() {
	wire, err := batch.MessageBatch{{Topic: "logs", Body: []byte("one")}, {Topic: "logs", Body: []byte("two")}}.Encode()
	if err != nil {
		log.Fatal(err)
	}
	b, err := batch.Decode("logs", wire)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d bytes: %s, %s\n", len(wire), b[0].Body, b[1].Body)
	// Output: 50 bytes: one, two
}
