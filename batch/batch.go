// Package batch is RocketMQ's batch: several messages for one queue that are
// stored whole or not at all.
//
// A [MessageBatch] goes to a store's PutBatch as it is. [Split] cuts a long list
// down to size first. [MessageBatch.Encode] and [Decode] speak RocketMQ's wire
// encoding, and an [Encoder] turns that into log records.
//
// Errors match [codec.ErrInvalid] or [codec.ErrTooLarge], and name the index of
// the message at fault. Nothing passed in is kept or changed, and all but an
// Encoder is safe for concurrent use.
package batch

import (
	"iter"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/batchrule"
)

// MaxSize is RocketMQ's limit on a batch's encoded size.
const MaxSize = 4 << 20

// MessageBatch is a list of messages that is not empty, has one topic, at most
// one shard key and one setting of NoWait, has no delayed message, is not for a
// %RETRY% topic, and encodes to at most [MaxSize] bytes.
type MessageBatch []codec.Message

// Validate reports the first rule that the batch or one of its messages breaks.
func (b MessageBatch) Validate() error {
	if err := b.checkRules(); err != nil {
		return err
	}
	var scratch []byte
	for i := range b {
		var err error
		if scratch, err = codec.AppendProperties(scratch[:0], &b[i]); err != nil {
			return batchrule.At(i, err)
		}
	}
	return nil
}

func (b MessageBatch) checkRules() error {
	if err := batchrule.Check(b, MaxSize); err != nil {
		return err
	}
	if err := codec.CheckTopic(b[0].Topic); err != nil {
		return batchrule.At(0, err)
	}
	return nil
}

// Split cuts msgs, in order, into batches whose encoded size is at most limit.
// A message that exceeds the limit goes alone. The batches share msgs' memory,
// and are not validated.
func Split(msgs []codec.Message, limit int) iter.Seq[MessageBatch] {
	return func(yield func(MessageBatch) bool) {
		start, size := 0, int64(0)
		for i := range msgs {
			n := batchrule.Size(&msgs[i])
			if size += n; size > int64(limit) && i > start {
				if !yield(msgs[start:i:i]) {
					return
				}
				start, size = i, n
			}
		}
		if start < len(msgs) {
			yield(msgs[start:len(msgs):len(msgs)])
		}
	}
}
