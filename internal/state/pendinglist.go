package state

import (
	"encoding/binary"

	"github.com/millrace/millrace/internal/wire"
)

// A checkpoint lists the pending messages, and after them the hashes of their ids. The first release
// neither writes nor reads those.

const idHashBytes = 4

// EncodePending writes the pending messages, for a checkpoint.
func (im *Image) EncodePending(c *wire.Coder) {
	im.fold()
	var topics []string
	var lists []Frozen
	count := 0
	for topic, f := range im.pending.all {
		topics, lists = append(topics, topic), append(lists, f)
		count += f.byDue.len
	}
	wire.Slice(c, &topics, (*wire.Coder).Text)
	wire.Int(c, &count)
	var last Key
	ids := make([]byte, 0, count*idHashBytes)
	for number, f := range lists {
		for w := range f.byDue.all() {
			k := w.key()
			codePending(c, &Key{k.Due - last.Due, k.LogOffset - last.LogOffset}, &number)
			last, ids = k, binary.BigEndian.AppendUint32(ids, uint32(w.id))
		}
	}
	if count > 0 {
		c.Bytes(&ids)
	}
}

// DecodePending is the inverse of Image.EncodePending, for an empty Schedule. If the list has no
// hashes, it asks idOf.
func (s *Schedule) DecodePending(c *wire.Coder, idOf func(Key) IDHash) {
	list, count := wire.Decoder(c.Rest()), 0
	eachListed(c, func(Key, string) { count++ })
	var ids []byte
	if len(c.Rest()) > 0 {
		c.Bytes(&ids)
		c.Require(len(ids) == count*idHashBytes)
		idOf = func(Key) IDHash {
			id := binary.BigEndian.Uint32(ids)
			ids = ids[idHashBytes:]
			return IDHash(id)
		}
	}
	if c.Err() != nil {
		return
	}
	eachListed(list, func(k Key, topic string) { s.addByDue(waitingAt(k, idOf(k)), topic) })
	for _, t := range s.targets {
		t.byID = idIndexFor(t.byDue.len)
		for w := range t.byDue.all() {
			t.byID.add(w.named)
		}
		t.byID.trim()
	}
}

func eachListed(c *wire.Coder, visit func(k Key, topic string)) {
	var topics []string
	wire.Slice(c, &topics, (*wire.Coder).Text)
	var last Key
	wire.Slice(c, new([]struct{}), func(c *wire.Coder, _ *struct{}) {
		var step Key
		var number int
		codePending(c, &step, &number)
		last = Key{last.Due + step.Due, last.LogOffset + step.LogOffset}
		c.Require(number >= 0 && number < len(topics) && last.LogOffset >= 0)
		if c.Err() == nil {
			visit(last, topics[number])
		}
	})
}

func codePending(c *wire.Coder, step *Key, topic *int) {
	wire.Int(c, &step.Due)
	wire.Int(c, &step.LogOffset)
	wire.Int(c, topic)
}
