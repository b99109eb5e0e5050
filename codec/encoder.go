package codec

import (
	"time"

	"github.com/millrace/millrace/internal/record"
)

// Compression is an algorithm for bodies. Each record names its own, so records
// of every kind can be read whatever is being written.
type Compression int

// The algorithms that RocketMQ's clients read.
const (
	NoCompression Compression = iota
	Zlib
	Zstd
	LZ4
)

// Encoder turns messages into V1 records. The zero Encoder is ready for use.
// It must not be copied once used, or the copies would repeat its ids.
type Encoder struct {
	// Compression applies to bodies from 4 KiB to 64 MiB, where it saves space.
	Compression Compression

	inner *record.Encoder // a pointer, so that an Encoder is comparable
}

// Append appends m to dst as a record that is born and stored at now, and has
// zero for its offsets and room for its seal. The shared properties, such as a
// batch's own, follow m's and so take precedence.
//
// If m has no ID one is generated and returned. On error dst comes back as it
// was. Unless it compresses, an Encoder in steady use allocates only if dst lacks room.
func (e *Encoder) Append(dst []byte, m *Message, shared Properties, now time.Time) ([]byte, ID, error) {
	if e.inner == nil {
		e.inner = new(record.Encoder)
	}
	defer e.inner.Reset()
	e.inner.Compression = record.Compression(e.Compression)
	if err := e.inner.Add((*record.Message)(m), shared, now.UnixMilli()); err != nil {
		return dst, ID{}, err
	}
	return e.inner.AppendUnsealed(dst), ID{e.inner.Parts[0].ID}, nil
}
