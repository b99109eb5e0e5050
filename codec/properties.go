package codec

import (
	"bytes"
	"iter"

	"github.com/millrace/millrace/internal/record"
)

// Properties is a record's encoded properties: name, 0x01, value, 0x02, and so
// on. The last 0x02 may be absent. If a name repeats, its last value counts.
type Properties []byte

// All yields the pairs in their stored order. They share p's bytes.
func (p Properties) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		for rest := []byte(p); len(rest) > 0; {
			pair := rest
			if end := bytes.IndexByte(rest, record.ValueEnd); end >= 0 {
				pair, rest = rest[:end], rest[end+1:]
			} else {
				rest = nil
			}
			if end := bytes.IndexByte(pair, record.NameEnd); end >= 0 && !yield(pair[:end], pair[end+1:]) {
				return
			}
		}
	}
}

// Get returns the value of a name, which shares p's bytes, or nil.
func (p Properties) Get(name string) (value []byte) { return record.Property(p, name) }

// Append adds a pair as it is. The caller sees to it that neither part holds
// 0x01 or 0x02; [AppendProperties] checks.
func (p Properties) Append(name, value string) Properties {
	return append(append(append(append(p.terminated(), name...), record.NameEnd), value...), record.ValueEnd)
}

func (p Properties) terminated() Properties {
	if len(p) > 0 && p[len(p)-1] != record.ValueEnd {
		return append(p, record.ValueEnd)
	}
	return p
}

// AppendProperties appends to dst all of m but its topic, body and flag, as
// RocketMQ's properties. It refuses what would not read back exactly.
func AppendProperties(dst []byte, m *Message) ([]byte, error) {
	return record.AppendProperties(dst, (*record.Message)(m))
}
