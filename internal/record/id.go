package record

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/millrace/millrace/internal/prop"
)

// ID is a generated message id; see codec.ID.
type ID struct {
	high, low uint64
}

// String returns the id as 32 upper-case hex digits, or "" for the zero ID.
func (id ID) String() string {
	if id == (ID{}) {
		return ""
	}
	var digits [32]byte
	putHex(digits[:], id.high)
	putHex(digits[16:], id.low)
	return string(digits[:])
}

// A record with a generated id ends like this.
const (
	idName      = prop.ID + "\x01"
	idAndSeal   = idName + "00000000000000000000000000000000\x02" + BlankSeal
	atLowDigits = len(idName) + 16
)

// idSource makes ids that never repeat, whatever the clock does.
type idSource struct {
	last                 ID
	monthStart, monthEnd int64                // Unix milliseconds
	ending               [len(idAndSeal)]byte // with the digits of last.high
}

// appendNext appends a new id as a property, and room for the seal.
func (s *idSource) appendNext(b []byte, nowMillis int64) ([]byte, ID) {
	const timeAndCounter = 1<<48 - 1
	if nowMillis < s.monthStart || nowMillis >= s.monthEnd {
		s.startMonth(nowMillis)
		s.last.low &^= timeAndCounter
	}
	// A counter that overflows borrows from the next millisecond.
	s.last.low = max(s.last.low+1, s.last.low&^timeAndCounter|uint64(nowMillis-s.monthStart)<<16)
	at := len(b) + atLowDigits
	b = slices.Grow(b, len(s.ending))[:len(b)+len(s.ending)]
	*(*[len(idAndSeal)]byte)(b[at-atLowDigits:]) = s.ending
	putHex(b[at:], s.last.low)
	return b, s.last
}

func (s *idSource) startMonth(nowMillis int64) {
	year, month, _ := time.UnixMilli(nowMillis).UTC().Date()
	start := time.Date(year, month, 1, 0, 0, 0, 0, time.UTC)
	s.monthStart = start.UnixMilli()
	s.monthEnd = start.AddDate(0, 1, 0).UnixMilli()
	s.last = ID{rand.Uint64(), rand.Uint64()}
	copy(s.ending[:], idAndSeal)
	putHex(s.ending[len(idName):], s.last.high)
}
