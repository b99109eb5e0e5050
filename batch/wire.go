package batch

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/batchrule"
	"github.com/millrace/millrace/internal/prop"
)

// On the wire a message is: size, two zeros, flag, body length, body,
// properties length, properties.
const (
	atFlag       = 12
	atBodyLength = 16
	atBody       = 20
)

var be = binary.BigEndian

// Encode validates the batch and returns its wire encoding. The topic is not
// part of it, and no ids are generated.
func (b MessageBatch) Encode() ([]byte, error) {
	if err := b.checkRules(); err != nil {
		return nil, err
	}
	var wire, properties []byte
	for i := range b {
		var err error
		if properties, err = codec.AppendProperties(properties[:0], &b[i]); err != nil {
			return nil, batchrule.At(i, err)
		}
		wire = frame{b[i].Flag, b[i].Body, properties}.append(wire)
	}
	return wire, nil
}

// Decode is the inverse of [MessageBatch.Encode]. The result shares nothing with
// wire. Reserved properties that have no field in a message are left out.
func Decode(topic string, wire []byte) (MessageBatch, error) {
	if len(wire) > MaxSize {
		return nil, fmt.Errorf("%w: the batch has %d bytes, the limit is %d", codec.ErrTooLarge, len(wire), MaxSize)
	}
	var b MessageBatch
	for len(wire) > 0 {
		f, rest, err := cutFrame(wire)
		if err != nil {
			return nil, batchrule.At(len(b), err)
		}
		if level := f.properties.Get(prop.DelayLevel); level != nil && string(level) != "0" {
			return nil, batchrule.At(len(b), fmt.Errorf("%w: a batch has no delayed message, and %s is set", codec.ErrInvalid, prop.DelayLevel))
		}
		m := codec.DecodeProperties(f.properties)
		m.Topic, m.Flag = topic, f.flag
		if len(f.body) > 0 {
			m.Body = bytes.Clone(f.body)
		}
		b, wire = append(b, m), rest
	}
	if err := b.checkRules(); err != nil {
		return nil, err
	}
	return b, nil
}

// frame is one message on the wire.
type frame struct {
	flag       int32
	body       []byte
	properties codec.Properties
}

func (f frame) append(wire []byte) []byte {
	wire = be.AppendUint32(wire, uint32(batchrule.FixedSize+len(f.body)+len(f.properties)))
	wire = be.AppendUint32(be.AppendUint64(wire, 0), uint32(f.flag))
	wire = append(be.AppendUint32(wire, uint32(len(f.body))), f.body...)
	return append(be.AppendUint16(wire, uint16(len(f.properties))), f.properties...)
}

func cutFrame(wire []byte) (f frame, rest []byte, err error) {
	if len(wire) >= batchrule.FixedSize {
		size, bodyEnd := int64(be.Uint32(wire)), atBody+int64(be.Uint32(wire[atBodyLength:]))
		if size <= int64(len(wire)) && bodyEnd+2 <= size && bodyEnd+2+int64(int16(be.Uint16(wire[bodyEnd:]))) == size {
			return frame{int32(be.Uint32(wire[atFlag:])), wire[atBody:bodyEnd], wire[bodyEnd+2 : size]}, wire[size:], nil
		}
	}
	return frame{}, nil, fmt.Errorf("%w: its lengths do not add up within the %d bytes left", codec.ErrInvalid, len(wire))
}

// Encoder turns wire batches into log records. The zero Encoder is ready for
// use, by one goroutine at a time.
type Encoder struct {
	records codec.Encoder
}

// Append appends one record to dst for each message of a wire batch. Each has
// its own CRC, an id if it lacked one, the batch's own properties after its own,
// and now as its time. Offsets are left zero, for [codec.Raw.Place] and a log's
// Append to fill in. On error dst comes back as it was.
func (e *Encoder) Append(dst []byte, topic string, wire []byte, properties map[string]string, now time.Time) ([]byte, error) {
	b, err := Decode(topic, wire)
	if err != nil {
		return dst, err
	}
	shared, err := codec.AppendProperties(nil, &codec.Message{Properties: properties})
	if err != nil {
		return dst, fmt.Errorf("the batch's own properties: %w", err)
	}
	out := dst
	for i := range b {
		if out, _, err = e.records.Append(out, &b[i], shared, now); err != nil {
			return dst, batchrule.At(i, err)
		}
	}
	return out, nil
}
