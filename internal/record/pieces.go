package record

import (
	"bytes"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/millrace/millrace/internal/errs"
)

// Pieces is a checked record and where its parts are.
type Pieces struct {
	Bytes            []byte
	Body, Properties []byte
}

// Identity is which record an index entry means.
type Identity struct {
	Topic             string
	QueueID           int
	Offset, LogOffset int64
}

// SetIfOrdinary makes in one pass every check of codec.Parse and Raw.Check, for the
// kind of record that nearly all are: sealed, not compressed, and with a short trailer.
// It reports false for any other, and for one that is damaged or not the one wanted.
func (p *Pieces) SetIfOrdinary(b []byte, want *Identity) bool {
	if len(b) < AtBody {
		return false
	}
	header := (*[AtBody]byte)(b)
	bodySize := be.Uint32(header[AtBodyLength:])
	if be.Uint64(header[AtSize:]) != uint64(len(b))<<32|uint64(MagicV1) || be.Uint32(header[AtSysFlag:]) != 0 || bodySize > uint32(len(b)-AtBody) {
		return false
	}
	bodyEnd := AtBody + int(bodySize)
	body, trailer := b[AtBody:bodyEnd:bodyEnd], b[bodyEnd:]
	topicEnd := 1 + len(want.Topic)
	var frame [320]byte
	if len(trailer) < topicEnd+2+len(BlankSeal) || len(trailer)-FromHash > len(frame)-AtBody {
		return false
	}
	// The copies settle while the CRC runs.
	*(*[AtBody]byte)(frame[:]) = *header
	hashed := AtBody + copy(frame[AtBody:], trailer[:len(trailer)-FromHash])
	topic, properties := trailer[1:topicEnd], trailer[topicEnd+2:]
	intact := CRC(body) == be.Uint32(header[AtBodyCRC:]) &&
		int(trailer[0]) == len(topic) && int(be.Uint16(trailer[topicEnd:])) == len(properties) &&
		HasSealRoom(properties) && HasHash(b, xxhash.Sum64(frame[:hashed]))
	wanted := int64(be.Uint64(header[AtLogOffset:])) == want.LogOffset && int64(be.Uint64(header[AtQueueOffset:])) == want.Offset &&
		be.Uint32(header[AtQueueID:]) == uint32(want.QueueID) && string(topic) == want.Topic
	p.Bytes, p.Body, p.Properties = b, body, properties
	return intact && wanted
}

// IsPacked reports whether a record's body is other than the message's plain one.
func IsPacked(header []byte) bool {
	return be.Uint32(header[AtSysFlag:])&(SysInnerBatch|SysCompressed) != 0
}

// Unpack returns the message's plain body. If it has to inflate the stored one, it uses
// buf's memory where that fits.
func Unpack(buf, header, stored []byte) ([]byte, error) {
	switch sysFlag := be.Uint32(header[AtSysFlag:]); {
	case sysFlag&SysInnerBatch != 0:
		return nil, fmt.Errorf("%w: the record is one of RocketMQ's inner batches, which are not supported", errs.ErrInvalid)
	case sysFlag&SysCompressed != 0:
		return inflate(buf, sysFlag, stored)
	}
	return stored, nil
}

// Property returns the last value of a name, or nil.
func (p *Pieces) Property(name string) []byte { return Property(p.Properties, name) }

// Property returns the last value of a name in encoded properties, or nil. It looks for the end of
// a pair's name only where that may match, which takes half as long.
func Property(properties []byte, name string) (value []byte) {
	for rest := properties; len(rest) > 0; {
		pair := rest
		rest = nil
		if end := bytes.IndexByte(pair, ValueEnd); end >= 0 {
			pair, rest = pair[:end:end], pair[end+1:]
		}
		if n := len(name); len(pair) > n && pair[n] == NameEnd && string(pair[:n]) == name && bytes.IndexByte(pair, NameEnd) == n {
			value = pair[n+1:]
		}
	}
	return value
}
