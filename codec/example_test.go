package codec_test

import (
	"fmt"
	"log"
	"time"

	"github.com/millrace/millrace/codec"
)

func Example() {
	var encoder codec.Encoder
	m := codec.Message{Topic: "orders", Tag: "created", Body: []byte("hello")}
	b, _, err := encoder.Append(nil, &m, nil, time.Now())
	if err != nil {
		log.Fatal(err)
	}

	// A commitlog.Log seals records as it appends them. Without one:
	raw, err := codec.Parse(b)
	if err == nil {
		err = raw.Seal(codec.Stamp{LogOffset: 4096})
	}
	if err != nil {
		log.Fatal(err)
	}

	rec, err := codec.Decode(b)
	fmt.Println(rec.Topic, rec.Tag, string(rec.Body), rec.LogOffset, err)
	b[len(b)-40] ^= 1
	_, err = codec.Decode(b)
	fmt.Println(err)
	// Output:
	// orders created hello 4096 <nil>
	// millrace: damaged data: the header, topic or properties do not match the seal
}
