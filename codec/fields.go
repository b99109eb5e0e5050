package codec

import (
	"encoding/binary"
	"fmt"

	"github.com/millrace/millrace/internal/record"
)

// The magic numbers that a log's entries have at byte 4.
const (
	MagicV1    uint32 = 0xDAA320A7
	MagicV2    uint32 = 0xDAA320AB // has a two-byte topic length; RocketMQ 4 cannot read it
	MagicBlank uint32 = 0xCBD43194 // fills the rest of a segment
)

var be = binary.BigEndian

// Host is an address as a record stores it. No connection is ever made to it.
type Host struct {
	IP   []byte // 4 or 16 bytes; empty is written as 0.0.0.0
	Port int32
}

// Fields is a record field by field. The lengths of Body, Topic and Properties
// make up the 17.
type Fields struct {
	Size           int32  // Append computes it
	Magic          uint32 // zero is MagicV1
	BodyCRC        uint32 // Append computes it
	QueueID        int32
	Flag           int32
	QueueOffset    int64
	LogOffset      int64
	SysFlag        int32 // Append sets the two IPv6 bits from the hosts
	BornAt         int64 // Unix milliseconds
	BornHost       Host
	StoredAt       int64 // Unix milliseconds
	StoreHost      Host
	Retries        int32
	PreparedOffset int64
	Body           []byte // as stored, so perhaps compressed
	Topic          []byte
	Properties     Properties
}

// Append appends the record to dst, and allocates only if dst lacks room. It
// adds no seal: end Properties with [Properties.AppendSeal] for that.
func (f *Fields) Append(dst []byte) ([]byte, error) {
	magic, maxTopic := MagicV1, record.MaxTopicV1
	if f.Magic == MagicV2 {
		magic, maxTopic = MagicV2, record.MaxTopicV2
	}
	switch {
	case f.Magic != 0 && f.Magic != magic:
		return dst, fmt.Errorf("%w: magic %#x is not a record's", ErrInvalid, f.Magic)
	case !f.BornHost.valid() || !f.StoreHost.valid():
		return dst, fmt.Errorf("%w: a host's IP must have 4 or 16 bytes", ErrInvalid)
	case len(f.Topic) > maxTopic || !record.WellSpelled(f.Topic):
		return dst, CheckTopic(string(f.Topic))
	case len(f.Properties) > record.MaxProperties:
		return dst, fmt.Errorf("%w: properties take %d bytes, the limit is %d", ErrTooLarge, len(f.Properties), record.MaxProperties)
	case len(f.Body) > record.MaxBody:
		return dst, record.BodyTooLarge(len(f.Body))
	}
	sysFlag := uint32(f.SysFlag) &^ (record.SysBornIPv6 | record.SysStoreIPv6)
	if len(f.BornHost.IP) == 16 {
		sysFlag |= record.SysBornIPv6
	}
	if len(f.StoreHost.IP) == 16 {
		sysFlag |= record.SysStoreIPv6
	}

	b := be.AppendUint64(dst, uint64(magic)) // the size comes last
	b = be.AppendUint32(b, record.CRC(f.Body))
	b = be.AppendUint32(b, uint32(f.QueueID))
	b = be.AppendUint32(b, uint32(f.Flag))
	b = be.AppendUint64(b, uint64(f.QueueOffset))
	b = be.AppendUint64(b, uint64(f.LogOffset))
	b = be.AppendUint32(b, sysFlag)
	b = f.BornHost.append(be.AppendUint64(b, uint64(f.BornAt)))
	b = f.StoreHost.append(be.AppendUint64(b, uint64(f.StoredAt)))
	b = be.AppendUint32(b, uint32(f.Retries))
	b = be.AppendUint64(b, uint64(f.PreparedOffset))
	b = append(be.AppendUint32(b, uint32(len(f.Body))), f.Body...)
	if magic == MagicV2 {
		b = append(b, 0)
	}
	b = append(append(b, byte(len(f.Topic))), f.Topic...)
	b = append(be.AppendUint16(b, uint16(len(f.Properties))), f.Properties...)
	be.PutUint32(b[len(dst):], uint32(len(b)-len(dst)))
	return b, nil
}

func (h Host) valid() bool { return len(h.IP) == 0 || len(h.IP) == 4 || len(h.IP) == 16 }

func (h Host) append(b []byte) []byte {
	if len(h.IP) == 0 {
		b = be.AppendUint32(b, 0)
	}
	return be.AppendUint32(append(b, h.IP...), uint32(h.Port))
}

func parseHost(b []byte) Host {
	ip := len(b) - 4
	return Host{IP: b[:ip:ip], Port: int32(be.Uint32(b[ip:]))}
}
