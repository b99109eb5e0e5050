package codec

import (
	"fmt"
	"math"

	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/record"
)

const (
	// MinSize is what a record takes besides its body, topic and properties,
	// with IPv4 hosts.
	MinSize = record.AtBody + 1 + 2
	// HeaderSize is enough of any record's start for [PeekSize].
	HeaderSize = record.AtBody + 2*record.IPv6Extra
)

// Raw is a record's bytes, whose lengths have been found to add up. It and all
// that its methods return share the bytes given to [Parse]. The zero Raw has
// zero for every field.
type Raw struct {
	b []byte
	// Parse has had to find these, and nearly every method needs them.
	bodyEnd, propertiesAt int32
}

// PeekSize returns the size of the record that starts with header, once the
// size and the body's length agree. It lets a reader refuse a damaged size
// before allocating for it.
func PeekSize(header []byte) (int, error) {
	if len(header) < MinSize {
		return 0, fmt.Errorf("%w: %d bytes are too few for a record", ErrCorrupt, len(header))
	}
	if magic := be.Uint32(header[record.AtMagic:]); magic != MagicV1 && magic != MagicV2 {
		return 0, fmt.Errorf("%w: magic %#08x is not a record's", ErrCorrupt, magic)
	}
	size, bodyAt := int64(be.Uint32(header)), bodyStart(header)
	if len(header) >= bodyAt && size <= math.MaxInt32 {
		trailer := size - int64(bodyAt) - int64(be.Uint32(header[bodyAt-4:]))
		if trailer >= 1+2 && trailer <= 2+record.MaxTopicV2+2+record.MaxProperties {
			return int(size), nil
		}
	}
	return 0, fmt.Errorf("%w: size %d does not fit the body's length", ErrCorrupt, size)
}

// Parse finds the record at the start of b. It checks the magic and the
// lengths; [Raw.Check] checks the contents.
func Parse(b []byte) (Raw, error) {
	size, err := PeekSize(b)
	if err != nil {
		return Raw{}, err
	}
	if size > len(b) {
		return Raw{}, fmt.Errorf("%w: size %d exceeds the %d bytes at hand", ErrCorrupt, size, len(b))
	}
	b = b[:size:size]
	start := bodyStart(b)
	end := start + int(be.Uint32(b[start-4:]))
	propertiesAt := end + 1 + int(b[end]) + 2
	if isV2(b) {
		propertiesAt = end + 2 + int(be.Uint16(b[end:])) + 2
	}
	if propertiesAt > size || propertiesAt+int(be.Uint16(b[propertiesAt-2:])) != size {
		return Raw{}, fmt.Errorf("%w: size %d does not fit the topic's and the properties' lengths", ErrCorrupt, size)
	}
	return Raw{b, int32(end), int32(propertiesAt)}, nil
}

func isV2(b []byte) bool { return b[record.AtMagic+3] == byte(MagicV2&0xFF) }

// bornShift is how far the born host moves the fields after it.
func bornShift(b []byte) int {
	return int(b[record.AtSysFlag+3]&record.SysBornIPv6>>4) * record.IPv6Extra
}

func bodyStart(b []byte) int {
	return record.AtBody + bornShift(b) + int(b[record.AtSysFlag+3]&record.SysStoreIPv6>>5)*record.IPv6Extra
}

func (r Raw) body() []byte {
	if r.b == nil {
		return nil
	}
	return r.b[bodyStart(r.b):r.bodyEnd:r.bodyEnd]
}

// header returns the fixed fields, or zeros for the zero Raw.
func (r Raw) header() []byte {
	if r.b == nil {
		return make([]byte, record.AtBody)
	}
	return r.b
}

// Bytes returns the whole record.
func (r Raw) Bytes() []byte { return r.b }

// Topic returns the topic field.
func (r Raw) Topic() []byte {
	if r.b == nil {
		return nil
	}
	start, end := r.bodyEnd+1, r.propertiesAt-2
	if isV2(r.b) {
		start++
	}
	return r.b[start:end:end]
}

// Properties returns the properties field, the reserved ones included.
func (r Raw) Properties() Properties { return r.b[r.propertiesAt:] }

// QueueID returns the queue id field.
func (r Raw) QueueID() int { return int(int32(be.Uint32(r.header()[record.AtQueueID:]))) }

// QueueOffset returns the queue offset field.
func (r Raw) QueueOffset() int64 { return int64(be.Uint64(r.header()[record.AtQueueOffset:])) }

// LogOffset returns the log offset field.
func (r Raw) LogOffset() int64 { return int64(be.Uint64(r.header()[record.AtLogOffset:])) }

// StoredAt returns the store time field, in Unix milliseconds.
func (r Raw) StoredAt() int64 {
	h := r.header()
	return int64(be.Uint64(h[record.AtStoredAt+bornShift(h):]))
}

// Queued reports whether the record belongs in a queue. RocketMQ's prepared and
// rolled-back records do not.
func (r Raw) Queued() bool {
	transaction := be.Uint32(r.header()[record.AtSysFlag:]) & record.SysTransaction
	return r.b != nil && transaction != record.SysPrepared && transaction != record.SysRolledBack
}

// InnerBatch reports whether the body is a whole batch, as RocketMQ 5 can store
// it. Such a record does not decode to a [Record].
func (r Raw) InnerBatch() bool {
	return be.Uint32(r.header()[record.AtSysFlag:])&record.SysInnerBatch != 0
}

// Place sets the queue id, the queue offset and the store time, in Unix
// milliseconds. It comes before [Raw.Seal].
func (r Raw) Place(queueID int, queueOffset, storedAt int64) {
	h := r.header()
	be.PutUint32(h[record.AtQueueID:], uint32(queueID))
	be.PutUint64(h[record.AtQueueOffset:], uint64(queueOffset))
	be.PutUint64(h[record.AtStoredAt+bornShift(h):], uint64(storedAt))
}

// Fields returns every field.
func (r Raw) Fields() Fields {
	h := r.header()
	born, both := bornShift(h), bodyStart(h)-record.AtBody
	f := Fields{
		Size:           int32(be.Uint32(h[record.AtSize:])),
		Magic:          be.Uint32(h[record.AtMagic:]),
		BodyCRC:        be.Uint32(h[record.AtBodyCRC:]),
		QueueID:        int32(be.Uint32(h[record.AtQueueID:])),
		Flag:           int32(be.Uint32(h[record.AtFlag:])),
		QueueOffset:    r.QueueOffset(),
		LogOffset:      r.LogOffset(),
		SysFlag:        int32(be.Uint32(h[record.AtSysFlag:])),
		BornAt:         int64(be.Uint64(h[record.AtBornAt:])),
		BornHost:       parseHost(h[record.AtBornHost : record.AtStoredAt+born]),
		StoredAt:       r.StoredAt(),
		StoreHost:      parseHost(h[record.AtStoreHost+born : record.AtRetries+both]),
		Retries:        int32(be.Uint32(h[record.AtRetries+both:])),
		PreparedOffset: int64(be.Uint64(h[record.AtPrepared+both:])),
	}
	f.Body, f.Topic, f.Properties = r.body(), r.Topic(), r.Properties()
	return f
}

// Check returns ErrCorrupt unless the body matches its CRC and the rest matches
// the seal. A record that RocketMQ wrote has no seal, and is held to the little
// that its format allows.
func (r Raw) Check() error {
	if r.b == nil {
		return fmt.Errorf("%w: no record", ErrCorrupt)
	}
	switch {
	case record.CRC(r.body()) != be.Uint32(r.b[record.AtBodyCRC:]):
		return fmt.Errorf("%w: the body does not match its CRC", ErrCorrupt)
	case r.hasSealRoom() && r.sealMatches():
		return nil
	case r.Sealed():
		return fmt.Errorf("%w: the header, topic or properties do not match the seal", ErrCorrupt)
	}
	return r.checkUnsealed()
}

func (r Raw) checkUnsealed() error {
	topic, properties := r.Topic(), r.Properties()
	switch {
	case len(topic) > record.MaxTopicV2 || !record.WellSpelled(topic):
		return fmt.Errorf("%w: %s is not a topic", ErrCorrupt, record.Quote(string(topic)))
	case len(properties) > 0 && properties[len(properties)-1] == 0:
		return fmt.Errorf("%w: the properties end in zeros", ErrCorrupt)
	}
	const name, digits = prop.CRC + "\x01", 10
	at := len(r.b) - len(name) - digits - 1
	if len(properties) < len(r.b)-at || string(r.b[at:at+len(name)]) != name {
		return nil
	}
	crc := record.CRC(r.b[:at])
	for _, digit := range r.b[at+len(name):][:digits] {
		if digit != byte('0'+crc%10) {
			return fmt.Errorf("%w: the record does not match its %s", ErrCorrupt, prop.CRC)
		}
		crc /= 10
	}
	return nil
}
