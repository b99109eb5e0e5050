// Package batchrule holds the rules that tie a batch's messages together. Both
// package batch and the store apply them, each with its own size limit.
package batchrule

import (
	"fmt"
	"strings"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/prop"
)

// FixedSize is what the wire encoding adds to a message's body and properties.
const FixedSize = 22

// Check returns an error that names the first message to break a rule. It does
// not look inside a message; encoding does.
func Check(msgs []codec.Message, limit int) error {
	if len(msgs) == 0 {
		return fmt.Errorf("%w: a batch must not be empty", codec.ErrInvalid)
	}
	first, shardKey, size := &msgs[0], "", int64(0)
	if !MayBatch(first.Topic) {
		return At(0, fmt.Errorf("%w: a batch must not be for a retry topic, such as %q", codec.ErrInvalid, first.Topic))
	}
	for i := range msgs {
		m := &msgs[i]
		var err error
		switch size += Size(m); {
		case m.Topic != first.Topic:
			err = fmt.Errorf("%w: a batch has one topic, not %q and %q", codec.ErrInvalid, first.Topic, m.Topic)
		case m.NoWait != first.NoWait:
			err = fmt.Errorf("%w: a batch has one setting of NoWait", codec.ErrInvalid)
		case !m.DeliverAt.IsZero():
			err = fmt.Errorf("%w: a batch has no delayed message, and DeliverAt is set", codec.ErrInvalid)
		case m.ShardKey != "" && shardKey != "" && m.ShardKey != shardKey:
			err = fmt.Errorf("%w: a batch has one queue and so one shard key, not %q and %q", codec.ErrInvalid, shardKey, m.ShardKey)
		case size > int64(limit):
			err = fmt.Errorf("%w: the batch reaches %d bytes here, the limit is %d", codec.ErrTooLarge, size, limit)
		case m.ShardKey != "":
			shardKey = m.ShardKey
		}
		if err != nil {
			return At(i, err)
		}
	}
	return nil
}

// MayBatch reports whether a topic takes batches.
func MayBatch(topic string) bool { return !strings.HasPrefix(topic, prop.RetryPrefix) }

// Agrees reports whether m may be in a batch with a first message and a shard key. Check
// says why not.
func Agrees(m, first *codec.Message, shardKey string) bool {
	return m.Topic == first.Topic && m.NoWait == first.NoWait && m.DeliverAt.IsZero() && (m.ShardKey == "" || m.ShardKey == shardKey)
}

// At adds a message's index to its error.
func At(index int, err error) error { return fmt.Errorf("batch message %d: %w", index, err) }

// Size returns the length of m's wire encoding.
func Size(m *codec.Message) int64 {
	n := FixedSize + int64(len(m.Body)) + pair(prop.Tags, m.Tag) + pair(prop.ID, m.ID) + pair(prop.ShardKey, m.ShardKey)
	if m.NoWait {
		n += pair(prop.Wait, "false")
	}
	if len(m.Keys) > 0 {
		n += int64(len(prop.Keys) + 1)
		for _, key := range m.Keys {
			n += int64(len(key) + 1)
		}
	}
	if len(m.Properties) > 0 { // starting a range over even a nil map is slow
		for name, value := range m.Properties {
			n += int64(len(name) + len(value) + 2)
		}
	}
	return n
}

func pair(name, value string) int64 {
	if value == "" {
		return 0
	}
	return int64(len(name) + len(value) + 2)
}
