package record_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/testkit/check"
)

var identity = record.Identity{Topic: "orders", QueueID: 3, Offset: 7, LogOffset: 4096}

func sealed(t testing.TB, e *record.Encoder, m *record.Message) []byte {
	defer e.Reset()
	check.OK(t, e.Add(m, nil, 1000))
	b := make([]byte, e.Size())
	e.Seal(b, record.Place{QueueID: identity.QueueID, Offset: identity.Offset, StoredAt: 1001}, record.Stamp{LogOffset: identity.LogOffset, Origin: 9})
	return b
}

func TestTheQuickCheckMissesNothing(t *testing.T) {
	for _, late := range []bool{false, true} {
		b := sealed(t, &record.Encoder{LateCRC: late}, &record.Message{Topic: "orders", Body: []byte("body"), Tag: "t", Keys: []string{"k"}})
		check.OK(t, check.Err(codec.Decode(b)))
		var p record.Pieces
		check.That(t, p.SetIfOrdinary(b, &identity) && string(p.Body) == "body" && string(p.Property("TAGS")) == "t", "got %q", p)
		for bit := range 8 * len(b) {
			b[bit/8] ^= 1 << (bit % 8)
			check.That(t, !p.SetIfOrdinary(b, &identity), "bit %d went unnoticed", bit)
			b[bit/8] ^= 1 << (bit % 8)
		}
		for n := range b {
			check.That(t, !p.SetIfOrdinary(b[:n], &identity), "%d bytes passed", n)
		}
		for _, other := range []record.Identity{{"ordert", 3, 7, 4096}, {"order", 3, 7, 4096}, {"orders", 2, 7, 4096}, {"orders", 3, 8, 4096}, {"orders", 3, 7, 0}} {
			check.That(t, !p.SetIfOrdinary(b, &other), "it passed for %v", other)
		}
	}
}

func FuzzQuickCheck(f *testing.F) {
	f.Add(sealed(f, new(record.Encoder), &record.Message{Topic: "orders", Body: []byte("body")}))
	f.Fuzz(func(t *testing.T, b []byte) {
		if new(record.Pieces).SetIfOrdinary(b, &identity) {
			check.OK(t, check.Err(codec.Decode(b)))
		}
	})
}

// An encoder remembers the last topic, tag and property names. That must never show.
func TestAUsedEncoderIsAsANewOne(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	text := func() string {
		return []string{"", "a", "a", "a", "b", "b", "a b", "é", "\x02", strings.Repeat("x", 16_000), strings.Repeat("x", 33_000)}[r.IntN(11)]
	}
	encode := func(e *record.Encoder, m *record.Message) string {
		defer e.Reset()
		err := e.Add(m, nil, 1000)
		return fmt.Sprint(err, string(e.AppendUnsealed(nil)))
	}
	var used record.Encoder
	for range 5000 {
		m := record.Message{Topic: []string{"a", "a", "b", "ab", ""}[r.IntN(5)], Tag: text(), ID: "id", Properties: map[string]string{}}
		for range r.IntN(3) {
			m.Properties[[]string{"p", "p", "q", "q", "TAGS", ""}[r.IntN(6)]] = text()
		}
		check.That(t, encode(&used, &m) == encode(new(record.Encoder), &m), "they differ for %.200v", m)
	}
}

func TestEveryByteOfAKeyIsChecked(t *testing.T) {
	for size := 1; size <= 25; size++ {
		for at := range size {
			for c := range 256 {
				key := bytes.Repeat([]byte("!"), size)
				key[at] = byte(c)
				_, err := record.AppendProperties(nil, &record.Message{Keys: []string{string(key)}})
				check.That(t, (err != nil) == (c == 1 || c == 2 || c == ' ' || c >= 0x80), "%q gives %v", key, err)
			}
		}
	}
}
