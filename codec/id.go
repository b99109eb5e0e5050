package codec

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"time"
)

// ID is a generated message id. It has the shape of RocketMQ's UNIQ_KEY: ten
// bytes for the sender, four of milliseconds since the month began and two of a
// counter. The sender's bytes are random, since the library has no address.
type ID struct {
	high, low uint64
}

// String returns the id as 32 upper-case hex digits, or "" for the zero ID.
func (id ID) String() string {
	if id == (ID{}) {
		return ""
	}
	return string(id.append(make([]byte, 0, 32)))
}

func (id ID) append(b []byte) []byte {
	b = be.AppendUint64(be.AppendUint64(b, hexDigits(uint32(id.high>>32))), hexDigits(uint32(id.high)))
	return be.AppendUint64(be.AppendUint64(b, hexDigits(uint32(id.low>>32))), hexDigits(uint32(id.low)))
}

// idSource makes ids that never repeat, whatever the clock does.
type idSource struct {
	last                 ID
	monthStart, monthEnd int64 // Unix milliseconds
}

func (s *idSource) next(nowMillis int64) ID {
	const timeAndCounter = 1<<48 - 1
	if nowMillis < s.monthStart || nowMillis >= s.monthEnd {
		year, month, _ := time.UnixMilli(nowMillis).UTC().Date()
		start := time.Date(year, month, 1, 0, 0, 0, 0, time.UTC)
		s.monthStart, s.monthEnd = start.UnixMilli(), start.AddDate(0, 1, 0).UnixMilli()
		s.last = ID{rand.Uint64(), rand.Uint64() &^ timeAndCounter}
	}
	// A counter that overflows borrows from the next millisecond.
	s.last.low = max(s.last.low+1, s.last.low&^timeAndCounter|uint64(nowMillis-s.monthStart)<<16)
	return s.last
}

// OffsetID returns the offset message id of the record at logOffset in the log
// of a store host: 32 upper-case hex digits, or 56 for IPv6.
func OffsetID(storeHost Host, logOffset int64) string {
	return fmt.Sprintf("%X", be.AppendUint64(storeHost.append(nil), uint64(logOffset)))
}

// ParseOffsetID is the inverse of [OffsetID].
func ParseOffsetID(id string) (storeHost Host, logOffset int64, err error) {
	if len(id) == 32 || len(id) == 56 {
		if b, err := hex.DecodeString(id); err == nil && b[len(b)-8] < 0x80 {
			return parseHost(b[:len(b)-8]), int64(be.Uint64(b[len(b)-8:])), nil
		}
	}
	return Host{}, 0, fmt.Errorf("%w: %s is not an offset message id", ErrInvalid, quote(id))
}
