// Package wire encodes the store's own structures as varints and strings.
//
// One Coder runs in both directions, so a structure lists its fields once and
// its encoder and decoder cannot drift apart.
package wire

import (
	"encoding/binary"
	"fmt"

	"github.com/millrace/millrace/internal/errs"
)

var errMalformed = fmt.Errorf("%w: malformed encoding", errs.ErrCorrupt)

// Coder writes the values it is shown, or fills them in. After the first
// malformed value it decodes only zeros. The zero Coder encodes.
type Coder struct {
	buf      []byte
	decoding bool
	err      error
}

// Encoder returns a Coder that appends to b.
func Encoder(b []byte) *Coder { return &Coder{buf: b} }

// Decoder returns a Coder that reads b.
func Decoder(b []byte) *Coder { return &Coder{buf: b, decoding: true} }

// Rest returns what has been encoded, or what is left to decode.
func (c *Coder) Rest() []byte { return c.buf }

// Err reports whether decoding has met a malformed value.
func (c *Coder) Err() error { return c.err }

// Require makes decoding fail unless ok.
func (c *Coder) Require(ok bool) {
	if !ok && c.decoding {
		c.buf, c.err = nil, errMalformed
	}
}

// Int codes an integer.
func Int[T ~int | ~int32 | ~int64 | ~uint8 | ~uint32](c *Coder, v *T) {
	if !c.decoding {
		c.buf = binary.AppendVarint(c.buf, int64(*v))
		return
	}
	x, n := binary.Varint(c.buf)
	if n <= 0 || int64(T(x)) != x {
		c.Require(false)
		x, n = 0, 0
	}
	*v, c.buf = T(x), c.buf[n:]
}

// Bool codes a flag.
func (c *Coder) Bool(v *bool) {
	var x uint8
	if *v {
		x = 1
	}
	Int(c, &x)
	if c.decoding {
		*v = x != 0
	}
}

// Bytes codes a byte string. A decoded one shares the input.
func (c *Coder) Bytes(v *[]byte) {
	n := c.length(len(*v))
	if c.decoding {
		*v, c.buf = c.buf[:n:n], c.buf[n:]
	} else {
		c.buf = append(c.buf, *v...)
	}
}

// Text codes a string.
func (c *Coder) Text(v *string) {
	n := c.length(len(*v))
	if c.decoding {
		*v, c.buf = string(c.buf[:n]), c.buf[n:]
	} else {
		c.buf = append(c.buf, *v...)
	}
}

// Slice codes a list, each of whose items takes at least one byte.
func Slice[T any](c *Coder, v *[]T, item func(*Coder, *T)) {
	n := c.length(len(*v))
	if c.decoding {
		*v = make([]T, n)
	}
	for i := range *v {
		item(c, &(*v)[i])
	}
}

// length codes a count, which the remaining input bounds.
func (c *Coder) length(n int) int {
	Int(c, &n)
	if c.decoding && (n < 0 || n > len(c.buf)) {
		c.Require(false)
		return 0
	}
	return n
}
