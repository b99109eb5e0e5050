package codec

import (
	"fmt"
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"github.com/millrace/millrace/internal/prop"
)

// The seal is a record's last property. Its value is a mark, a lag and a hash.
const (
	sealName  = prop.Seal + "\x01"
	blankSeal = sealName + ".00000000000000000\x02"
	sealSize  = len(blankSeal)

	// Counted back from the record's end.
	fromMark = sealSize - len(sealName)
	fromLag  = fromMark - 1
	fromHash = fromLag - 1

	markMore = '+'
	markLast = '.'
)

// Stamp is what a log writes into a record as it appends it.
type Stamp struct {
	// LogOffset is where the record starts.
	LogOffset int64
	// Origin identifies the log. It is stored as the store host's IP, with port
	// 0. No broker has that port, so a record whose seal is damaged is still
	// known to need one.
	Origin uint32
	// Durable is a log offset below which all was durable when the record was
	// written. The seal keeps its distance rounded up to a power of two.
	Durable int64
	// More says that the next record belongs to the same atomic append.
	More bool
}

// AppendSeal adds room for a seal, which must stay the last property.
func (p Properties) AppendSeal() Properties { return append(p.terminated(), blankSeal...) }

// Seal writes s into the record and hashes all of it but the body. It returns
// ErrInvalid if the record has no room for a seal or an IPv6 store host.
func (r Raw) Seal(s Stamp) error {
	if !r.hasSealRoom() || r.b[atSysFlag+3]&sysStoreIPv6 != 0 {
		return fmt.Errorf("%w: a record to be sealed needs room for the seal and an IPv4 store host", ErrInvalid)
	}
	b, size := r.b, len(r.b)
	be.PutUint64(b[atLogOffset:], uint64(s.LogOffset))
	be.PutUint64(b[atStoreHost+bornShift(b):], uint64(s.Origin)<<32)
	b[size-fromMark] = markLast
	if s.More {
		b[size-fromMark] = markMore
	}
	b[size-fromLag] = '0' + byte(bits.Len64(uint64(max(0, s.LogOffset-s.Durable))))
	hash := r.sealHash()
	be.PutUint64(b[size-fromHash:], hexDigits(uint32(hash>>32)))
	be.PutUint64(b[size-fromHash+8:], hexDigits(uint32(hash)))
	return nil
}

// Sealed reports whether the record claims to be sealed, by its store host or
// by its last property. [Raw.Check] says whether the claim holds.
func (r Raw) Sealed() bool {
	return r.hasSealRoom() ||
		r.b != nil && r.b[atSysFlag+3]&sysStoreIPv6 == 0 && be.Uint32(r.b[atStoreHost+bornShift(r.b)+4:]) == 0
}

// Stamp returns what [Raw.Seal] wrote. Without a seal only LogOffset is set.
func (r Raw) Stamp() Stamp {
	s := Stamp{LogOffset: r.LogOffset()}
	if r.hasSealRoom() {
		size := len(r.b)
		s.Origin = be.Uint32(r.b[atStoreHost+bornShift(r.b):])
		s.More = r.b[size-fromMark] == markMore
		s.Durable = max(0, s.LogOffset-int64(uint64(1)<<min(r.b[size-fromLag]-'0', 63)-1))
	}
	return s
}

func (r Raw) hasSealRoom() bool {
	// It must be a property of its own, not the end of another or of the body.
	p := r.Properties()
	at := len(p) - sealSize
	return (at == 0 || at > 0 && p[at-1] == valueEnd) && string(p[at:at+len(sealName)]) == sealName && p[len(p)-1] == valueEnd
}

func (r Raw) sealMatches() bool {
	hash, stored := r.sealHash(), r.b[len(r.b)-fromHash:]
	return be.Uint64(stored) == hexDigits(uint32(hash>>32)) && be.Uint64(stored[8:]) == hexDigits(uint32(hash))
}

func (r Raw) sealHash() uint64 {
	header, trailer := r.b[:bodyStart(r.b)], r.b[r.bodyEnd:len(r.b)-fromHash]
	// Joining the two on the stack is faster than a streaming digest.
	var joined [256]byte
	if len(header) == atBody && len(trailer) <= len(joined)-atBody {
		*(*[atBody]byte)(joined[:]) = [atBody]byte(header)
		return xxhash.Sum64(joined[:atBody+copy(joined[atBody:], trailer)])
	}
	var d xxhash.Digest
	d.Reset()
	_, _ = d.Write(header) // a digest cannot fail
	_, _ = d.Write(trailer)
	return d.Sum64()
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
