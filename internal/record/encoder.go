package record

import (
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Encoder turns messages into the records of one append, in two steps. Add does all
// that can be done before their place is known, and copies no body. Seal then writes
// them where they are to stay.
//
// The zero Encoder is ready for use. It must not be copied once used, or the copies
// would repeat its ids.
type Encoder struct {
	Compression Compression
	// LateCRC leaves the bodies' CRCs to Seal, where they cost next to nothing: the
	// processor works on one while the last body's stores are on their way to memory.
	LateCRC bool
	// Parts has one for each message that was added.
	Parts []Part

	// A frame is a record without its body: the header and the trailer side by side,
	// which is how the seal hashes them.
	frames     []byte
	compressed []byte
	size       int
	opening    opening
	names      []string
	ids        idSource
}

// Part is a record that waits in an Encoder.
type Part struct {
	Size     int
	TagsCode int64
	ID       ID // zero if the message had its own

	body []byte // the caller's, unless it is compressed
}

// Place is where an append's first record goes in its queue, and when.
type Place struct {
	QueueID          int
	Offset, StoredAt int64
}

// Size returns the bytes that the records take together.
func (e *Encoder) Size() int { return e.size }

// Held returns the bytes of memory that the encoder keeps for its next use.
func (e *Encoder) Held() int { return cap(e.frames) + cap(e.compressed) }

// Reset drops the records, and lets go of their bodies.
func (e *Encoder) Reset() {
	for i := range e.Parts {
		e.Parts[i].body = nil
	}
	e.Parts = e.Parts[:0]
	e.frames = e.frames[:0]
	e.compressed = e.compressed[:0]
	e.size = 0
}

// Add adds a message that is born at now, in Unix milliseconds. The shared
// properties follow its own. Its body must not change until Reset. On error nothing
// is added.
func (e *Encoder) Add(m *Message, shared []byte, now int64) error {
	if !e.opening.serves(m) {
		if err := e.opening.set(m); err != nil {
			return err
		}
	}
	body, sysFlag := m.Body, uint32(0)
	if len(body) >= minCompressed {
		var err error
		if body, sysFlag, err = e.shrink(body); err != nil {
			return err
		}
	}

	start := len(e.frames)
	propertiesAt := start + e.opening.propertiesAt
	w := propertyWriter{start: propertiesAt, names: &e.names}
	frames := w.allButTag(append(e.frames, e.opening.bytes...), m)
	if len(shared) > 0 {
		frames = appendEncoded(frames, shared)
	}
	if err := w.check(frames); err != nil {
		return err
	}
	var id ID
	if m.ID == "" {
		frames, id = e.ids.appendNext(frames, now)
	} else {
		frames = append(frames, BlankSeal...)
	}
	be.PutUint16(frames[propertiesAt-2:], uint16(len(frames)-propertiesAt))

	size := len(frames) - start + len(body)
	header := (*[AtBody]byte)(frames[start:])
	be.PutUint32(header[AtSize:], uint32(size))
	if !e.LateCRC {
		be.PutUint32(header[AtBodyCRC:], CRC(body))
	}
	be.PutUint32(header[AtFlag:], uint32(m.Flag))
	be.PutUint32(header[AtSysFlag:], sysFlag)
	be.PutUint64(header[AtBornAt:], uint64(now))
	be.PutUint64(header[AtStoredAt:], uint64(now))
	be.PutUint32(header[AtBodyLength:], uint32(len(body)))
	if cap(frames) != cap(e.frames) {
		e.frames = frames
	}
	e.frames = e.frames[:len(frames)] // which needs no write barrier
	e.size += size
	if len(e.Parts) == cap(e.Parts) {
		e.Parts = slices.Grow(e.Parts, 1)
	}
	e.Parts = e.Parts[:len(e.Parts)+1]
	p := &e.Parts[len(e.Parts)-1]
	p.Size, p.TagsCode, p.ID, p.body = size, e.opening.tagsCode, id, body
	return nil
}

// shrink returns a large body as it is to be stored, and the sysFlag that says how.
func (e *Encoder) shrink(body []byte) (stored []byte, sysFlag uint32, err error) {
	if len(body) > MaxBody {
		return nil, 0, BodyTooLarge(len(body))
	}
	if e.Compression == NoCompression || len(body) > maxInflated {
		return body, 0, nil
	}
	start := len(e.compressed)
	all, sysFlag, err := e.Compression.compress(e.compressed, body)
	if err != nil {
		return nil, 0, err
	}
	if len(all)-start >= len(body) {
		e.compressed = all[:start]
		return body, 0, nil
	}
	e.compressed = all
	return all[start:], sysFlag, nil
}

// Seal writes the records into dst, which has Size bytes, at consecutive offsets and
// as one atomic append. The stamp is that of the first. It may be called again.
func (e *Encoder) Seal(dst []byte, place Place, stamp Stamp) {
	frames := e.frames
	for i := range e.Parts {
		p := &e.Parts[i]
		frame, out := frames[:p.Size-len(p.body)], dst[:p.Size]
		header := (*[AtBody]byte)(frame)
		be.PutUint32(header[AtQueueID:], uint32(place.QueueID))
		be.PutUint64(header[AtQueueOffset:], uint64(place.Offset)+uint64(i))
		be.PutUint64(header[AtStoredAt:], uint64(place.StoredAt))
		stamp.More = i+1 < len(e.Parts)
		stamp.Write(frame, 0)
		if e.LateCRC {
			be.PutUint32(header[AtBodyCRC:], CRC(p.body))
		}

		p.join(out, frame)
		PutHash(out, xxhash.Sum64(frame[:len(frame)-FromHash]))
		stamp.LogOffset += int64(p.Size)
		frames, dst = frames[len(frame):], dst[p.Size:]
	}
}

// AppendUnsealed appends the records to dst with zero for their offsets, and room
// for their seals.
func (e *Encoder) AppendUnsealed(dst []byte) []byte {
	dst = slices.Grow(dst, e.size)
	frames := e.frames
	for i := range e.Parts {
		p := &e.Parts[i]
		frame := frames[:p.Size-len(p.body)]
		dst = dst[:len(dst)+p.Size]
		p.join(dst[len(dst)-p.Size:], frame)
		frames = frames[len(frame):]
	}
	return dst
}

// join writes a whole record. The body goes first, which gives the small stores
// into the frame time to settle before it is read in wide pieces.
func (p *Part) join(out, frame []byte) {
	copy(out[AtBody:], p.body)
	*(*[AtBody]byte)(out) = [AtBody]byte(frame)
	copy(out[AtBody+len(p.body):], frame[AtBody:])
}

// opening is how the frames of one topic and tag begin: the header's constants, the
// topic and the tag. Most messages repeat the last one's, so it is checked and built
// only when they change.
type opening struct {
	bytes        []byte
	topic, tag   []byte // within bytes
	propertiesAt int
	tagsCode     int64
}

func (o *opening) serves(m *Message) bool {
	return string(o.topic) == m.Topic && string(o.tag) == m.Tag && len(o.topic) > 0
}

func (o *opening) set(m *Message) error {
	const loopback = 0x7F000001 << 32
	if err := CheckTopic(m.Topic); err != nil {
		return err
	}
	o.topic, o.tag = nil, nil
	b := o.bytes[:0]
	b = append(b, make([]byte, AtBody)...)
	be.PutUint32(b[AtMagic:], MagicV1)
	be.PutUint64(b[AtBornHost:], loopback)
	b = append(b, byte(len(m.Topic)))
	b = append(b, m.Topic...)
	b = append(b, 0, 0)

	w := propertyWriter{start: len(b)}
	b = w.tag(b, m.Tag)
	if w.check(b) != nil {
		return w.check(w.allButTag(b, m)) // the error of the whole message
	}
	o.bytes, o.propertiesAt = b, w.start
	o.topic = o.bytes[AtBody+1:][:len(m.Topic)]
	if m.Tag != "" {
		o.tag = o.bytes[len(o.bytes)-1-len(m.Tag):][:len(m.Tag)]
	}
	o.tagsCode = TagsCode(m.Tag)
	return nil
}
