package codec_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/testkit/check"
)

func FuzzRecord(f *testing.F) {
	f.Add(sealed(f, codec.NoCompression, full()))
	ipv6 := codec.Host{IP: make([]byte, 16), Port: 1}
	b, err := (&codec.Fields{Magic: codec.MagicV2, Topic: []byte("t"), BornHost: ipv6, StoreHost: ipv6, Properties: []byte("KEYS\x01a b")}).Append(nil)
	check.OK(f, err)
	f.Add(b)
	f.Fuzz(func(t *testing.T, b []byte) {
		raw, err := codec.Parse(b)
		if err != nil {
			check.Is(t, err, codec.ErrCorrupt)
			return
		}
		fields, stamp := raw.Fields(), raw.Stamp()
		check.Equal(t, stamp.LogOffset, fields.LogOffset)
		if _, err := codec.Decode(b); err != nil {
			check.That(t, errors.Is(err, codec.ErrCorrupt) || raw.InnerBatch(), "Decode: %v", err)
			return
		}
		if again, err := fields.Append(nil); err == nil { // what is read may be longer than what is written
			check.Equal(t, again, raw.Bytes())
		}
	})
}

func FuzzProperties(f *testing.F) {
	f.Add("tag", "k1,k2", "name", "value", []byte("a\x01b\x02KEYS\x01 x  y\x02_mr.dead\x01t 1 2\x02\x02\x01"))
	f.Add("\x02", " ", "TAGS", "\xff", []byte("_mr.at\x01-1"))
	f.Fuzz(func(t *testing.T, tag, keys, name, value string, stored []byte) {
		for name, value := range codec.DecodeProperties(stored).Properties {
			check.Equal(t, value, string(codec.Properties(stored).Get(name)))
		}
		m := codec.Message{Tag: tag, ID: value, ShardKey: name, Keys: strings.Split(keys, ","), Properties: map[string]string{name: value}}
		if b, err := codec.AppendProperties(nil, &m); err == nil {
			check.Equal(t, codec.DecodeProperties(b), m)
		} else if !errors.Is(err, codec.ErrTooLarge) {
			check.Is(t, err, codec.ErrInvalid)
		}
	})
}

func FuzzOffsetID(f *testing.F) {
	f.Add("C000020100002A9F0000000000010000")
	f.Add(strings.Repeat("0a", 28))
	f.Fuzz(func(t *testing.T, id string) {
		if host, logOffset, err := codec.ParseOffsetID(id); err == nil {
			check.Equal(t, codec.OffsetID(host, logOffset), strings.ToUpper(id))
		} else {
			check.Is(t, err, codec.ErrInvalid)
		}
	})
}

func FuzzCompressedBody(f *testing.F) {
	for _, c := range []codec.Compression{codec.Zlib, codec.Zstd, codec.LZ4} {
		raw, err := codec.Parse(sealed(f, c, codec.Message{Topic: "t", Body: bytes.Repeat([]byte("millrace "), 500)}))
		check.OK(f, err)
		f.Add(uint8(raw.Fields().SysFlag>>8), raw.Fields().Body)
	}
	f.Fuzz(func(t *testing.T, algorithm uint8, body []byte) {
		if rec, err := codec.Decode(compressed(t, int32(algorithm&7)<<8, body)); err != nil {
			check.Is(t, err, codec.ErrCorrupt)
		} else {
			check.That(t, len(rec.Body) <= 64<<20, "inflated to %d bytes", len(rec.Body))
		}
	})
}
