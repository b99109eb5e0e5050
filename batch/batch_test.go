package batch

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/testkit/check"
	"github.com/millrace/millrace/internal/testkit/samples"
)

func three() MessageBatch {
	return MessageBatch{
		{Topic: "t"},
		{Topic: "t", Body: []byte("two"), Tag: "tag", Keys: []string{"a", "b"}, Flag: -1, ShardKey: "s"},
		{Topic: "t", Body: []byte("three"), ID: "id", Properties: map[string]string{"own": "1", "both": "message's"}},
	}
}

func TestEachRuleNamesItsMessage(t *testing.T) {
	for rule, spoil := range map[string]func(*codec.Message){
		"one topic":     func(m *codec.Message) { m.Topic = "u" },
		"NoWait":        func(m *codec.Message) { m.NoWait = true },
		"delayed":       func(m *codec.Message) { m.DeliverAt = time.Now() },
		"one shard key": func(m *codec.Message) { m.ShardKey = "other" },
		"space":         func(m *codec.Message) { m.Keys = []string{"a b"} },
	} {
		b := three()
		spoil(&b[2])
		check.Is(t, b.Validate(), codec.ErrInvalid, "message 2", rule)
		check.Is(t, check.Err(b.Encode()), codec.ErrInvalid, "message 2", rule)
	}
	check.Is(t, MessageBatch{}.Validate(), codec.ErrInvalid, "empty")
	check.Is(t, MessageBatch{{Topic: "%RETRY%g"}}.Validate(), codec.ErrInvalid, "message 0", "retry")
	check.Is(t, MessageBatch{{Topic: "a/b"}}.Validate(), codec.ErrInvalid, "message 0", "a/b")
	check.OK(t, MessageBatch{{Topic: "t", Body: make([]byte, MaxSize-22)}}.Validate())
	check.Is(t, MessageBatch{{Topic: "t", Body: make([]byte, MaxSize-43)}, {Topic: "t"}}.Validate(), codec.ErrTooLarge, "message 1", "4194304")
}

func TestSplitFillsEachBatchExactly(t *testing.T) {
	msgs := slices.Repeat(three(), 20)
	msgs[7].Body = make([]byte, 1000)
	size := func(b MessageBatch) int {
		wire, err := b.Encode()
		check.OK(t, err)
		return len(wire)
	}
	for limit := -1; limit < 400; limit++ {
		at := 0
		for b := range Split(msgs, limit) {
			check.That(t, &b[0] == &msgs[at], "limit %d: a batch does not start at %d", limit, at)
			check.That(t, len(b) == 1 || size(b) <= limit, "limit %d: a batch of %d bytes", limit, size(b))
			check.That(t, at+len(b) == len(msgs) || size(msgs[at:at+len(b)+1]) > limit, "limit %d: a batch had room for more", limit)
			at += len(b)
		}
		check.Equal(t, at, len(msgs))
	}
	check.Equal(t, len(slices.Collect(Split(nil, 100))), 0)
}

func TestEncoderMakesARecordOfEachMessage(t *testing.T) {
	wire, err := three().Encode()
	check.OK(t, err)
	records, err := new(Encoder).Append(nil, "t", wire, map[string]string{"both": "batch's"}, time.Now())
	check.OK(t, err)
	for _, want := range three() {
		raw, err := codec.Parse(records)
		check.OK(t, err)
		check.Equal(t, raw.LogOffset()+raw.QueueOffset(), 0)
		check.OK(t, raw.Seal(codec.Stamp{}))
		rec, err := codec.Decode(records)
		check.OK(t, err)
		if want.ID == "" {
			check.Equal(t, len(rec.ID), 32)
			want.ID, want.Properties = rec.ID, map[string]string{}
		}
		want.Properties["both"] = "batch's"
		check.Equal(t, rec.Message, want)
		records = records[rec.Size:]
	}
	check.Equal(t, len(records), 0)

	_, err = new(Encoder).Append(nil, "t", wire, map[string]string{"big": strings.Repeat("v", 31730)}, time.Now())
	check.Is(t, err, codec.ErrTooLarge, "message 1")
}

func TestRocketMQVectors(t *testing.T) {
	for _, v := range samples.Batches(t) {
		b, err := Decode("t", v.Wire)
		check.OK(t, err)
		check.Equal(t, len(b), len(v.Messages))
		var same []byte
		rest := v.Wire
		for i, m := range v.Messages {
			var f frame
			f, rest, err = cutFrame(rest)
			check.OK(t, err)
			var properties codec.Properties
			for _, pair := range m.Properties {
				properties = properties.Append(pair[0], pair[1])
			}
			want := codec.DecodeProperties(properties)
			want.Topic, want.Flag, want.Body = "t", m.Flag, m.Body
			check.Equal(t, b[i], want)
			if !bytes.HasSuffix(f.properties, []byte{2}) {
				properties = bytes.TrimSuffix(properties, []byte{2})
			}
			same = frame{m.Flag, m.Body, properties}.append(same)
		}
		check.Equal(t, same, v.Wire)
		checkRoundTrip(t, b)
	}
}

func checkRoundTrip(t *testing.T, b MessageBatch) {
	wire, err := b.Encode()
	check.OK(t, err)
	again, err := Decode("t", wire)
	check.OK(t, err)
	check.Equal(t, again, b)
}

func FuzzDecode(f *testing.F) {
	wire, err := three().Encode()
	check.OK(f, err)
	for _, seed := range [][]byte{wire, wire[:30], bytes.Repeat([]byte{0x7F}, 22)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		b, err := Decode("t", wire)
		if err == nil {
			err = b.Validate()
		}
		if err == nil {
			checkRoundTrip(t, b)
		} else if !errors.Is(err, codec.ErrTooLarge) {
			check.Is(t, err, codec.ErrInvalid)
		}
	})
}

func TestWireRoundTrip(t *testing.T) { checkRoundTrip(t, three()) }
