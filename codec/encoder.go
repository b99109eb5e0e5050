package codec

import (
	"slices"
	"time"

	"github.com/millrace/millrace/internal/prop"
)

// Encoder turns messages into V1 records. The zero Encoder is ready for use.
// It must not be copied once used, or the copies would repeat its ids.
type Encoder struct {
	// Compression applies to bodies from 4 KiB to 64 MiB, where it saves space.
	Compression Compression

	ids idSource
}

// Append appends m to dst as a record that is born and stored at now, and has
// zero for its offsets and room for its seal. The shared properties, such as a
// batch's own, follow m's and so take precedence.
//
// If m has no ID one is generated and returned. On error dst comes back as it
// was. Unless it compresses, Append allocates only if dst lacks room.
func (e *Encoder) Append(dst []byte, m *Message, shared Properties, now time.Time) ([]byte, ID, error) {
	if err := CheckTopic(m.Topic); err != nil {
		return dst, ID{}, err
	}
	if len(m.Body) > maxBody {
		return dst, ID{}, bodyTooLarge(len(m.Body))
	}
	start, millis := len(dst), now.UnixMilli()
	b := slices.Grow(dst, atBody+len(m.Body))[:start+atBody]
	b = append(b, m.Body...)
	var sysFlag uint32
	if e.Compression != NoCompression && len(m.Body) >= minCompressed && len(m.Body) <= maxInflated {
		var err error
		if b, sysFlag, err = e.Compression.compressTail(b, start+atBody); err != nil {
			return dst, ID{}, err
		}
	}
	body := b[start+atBody:]
	crc := maskedCRC(body)

	b = append(append(append(b, byte(len(m.Topic))), m.Topic...), 0, 0)
	propertiesAt := len(b)
	b, err := AppendProperties(b, m)
	if err == nil && len(shared) > 0 {
		b = Properties(append(b, shared...)).terminated()
		err = checkOwnSize(len(b) - propertiesAt)
	}
	if err != nil {
		return dst, ID{}, err
	}
	var id ID
	if m.ID == "" {
		id = e.ids.next(millis)
		b = append(id.append(append(b, prop.ID+"\x01"...)), valueEnd)
	}
	b = append(b, blankSeal...)
	be.PutUint16(b[propertiesAt-2:], uint16(len(b)-propertiesAt))

	const loopback = 0x7F000001 << 32
	h := (*[atBody]byte)(b[start:])
	*h = [atBody]byte{}
	be.PutUint32(h[atSize:], uint32(len(b)-start))
	be.PutUint32(h[atMagic:], MagicV1)
	be.PutUint32(h[atBodyCRC:], crc)
	be.PutUint32(h[atFlag:], uint32(m.Flag))
	be.PutUint32(h[atSysFlag:], sysFlag)
	be.PutUint64(h[atBornAt:], uint64(millis))
	be.PutUint64(h[atBornHost:], loopback)
	be.PutUint64(h[atStoredAt:], uint64(millis))
	be.PutUint32(h[atBodyLength:], uint32(len(body)))
	return b, id, nil
}
