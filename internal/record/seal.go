package record

import (
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"github.com/millrace/millrace/internal/prop"
)

// The seal is a record's last property. Its value is a mark, a lag and a hash.
const (
	sealName  = prop.Seal + "\x01"
	BlankSeal = sealName + ".00000000000000000\x02"

	// Counted back from the record's end.
	FromMark = len(BlankSeal) - len(sealName)
	FromLag  = FromMark - 1
	FromHash = FromLag - 1

	MarkMore = '+'
	markLast = '.'
)

// Stamp is codec.Stamp, and converts to and from it.
type Stamp struct {
	LogOffset int64
	Origin    uint32
	Durable   int64
	More      bool
}

// HasSealRoom reports whether encoded properties end in a seal, or in room for one.
func HasSealRoom(p []byte) bool {
	at := len(p) - len(BlankSeal)
	if at < 0 || at > 0 && p[at-1] != ValueEnd { // it must be a property of its own
		return false
	}
	return string(p[at:at+len(sealName)]) == sealName && p[len(p)-1] == ValueEnd
}

// Write writes all of the stamp into b, which starts with a record's header and
// ends with its seal. The born host has moved the store host by shift.
func (s Stamp) Write(b []byte, shift int) {
	be.PutUint64(b[AtLogOffset:], uint64(s.LogOffset))
	be.PutUint64(b[AtStoreHost+shift:], uint64(s.Origin)<<32)
	mark := byte(markLast)
	if s.More {
		mark = MarkMore
	}
	b[len(b)-FromMark] = mark
	b[len(b)-FromLag] = '0' + byte(bits.Len64(uint64(max(0, s.LogOffset-s.Durable))))
}

// Hash returns the hash for the seal of b, whose body lies between two positions.
func Hash(b []byte, bodyAt, bodyEnd int) uint64 {
	header, trailer := b[:bodyAt], b[bodyEnd:len(b)-FromHash]
	// Joining the two on the stack is faster than a streaming digest.
	var joined [256]byte
	if len(header) == AtBody && len(trailer) <= len(joined)-AtBody {
		*(*[AtBody]byte)(joined[:]) = [AtBody]byte(header)
		return xxhash.Sum64(joined[:AtBody+copy(joined[AtBody:], trailer)])
	}
	var d xxhash.Digest
	d.Reset()
	_, _ = d.Write(header) // a digest cannot fail
	_, _ = d.Write(trailer)
	return d.Sum64()
}

// PutHash writes a hash into the seal that b ends with.
func PutHash(b []byte, hash uint64) { putHex(b[len(b)-FromHash:], hash) }

// HasHash reports whether the seal that b ends with holds a hash.
func HasHash(b []byte, hash uint64) bool {
	stored := b[len(b)-FromHash:]
	return be.Uint64(stored) == hexDigits(uint32(hash>>32)) && be.Uint64(stored[8:]) == hexDigits(uint32(hash))
}

// putHex writes the 16 upper-case hex digits of v.
func putHex(b []byte, v uint64) {
	_ = b[15]
	be.PutUint64(b, hexDigits(uint32(v>>32)))
	be.PutUint64(b[8:], hexDigits(uint32(v)))
}

// hexDigits returns the eight upper-case hex digits of v, first digit highest.
// It spreads the nibbles over the bytes and converts them all at once.
func hexDigits(v uint32) uint64 {
	x := uint64(v)
	x = (x | x<<16) & 0x0000FFFF0000FFFF
	x = (x | x<<8) & 0x00FF00FF00FF00FF
	x = (x | x<<4) & 0x0F0F0F0F0F0F0F0F
	letters := (x + 0x0606060606060606) >> 4 & 0x0101010101010101
	return x + 0x3030303030303030 + letters*('A'-'9'-1)
}
