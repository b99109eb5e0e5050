package codec

import (
	"encoding/hex"
	"fmt"

	"github.com/millrace/millrace/internal/record"
)

// ID is a generated message id. It has the shape of RocketMQ's UNIQ_KEY: ten
// bytes for the sender, four of milliseconds since the month began and two of a
// counter. The sender's bytes are random, since the library has no address.
type ID struct {
	id record.ID
}

// String returns the id as 32 upper-case hex digits, or "" for the zero ID.
func (id ID) String() string { return id.id.String() }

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
	return Host{}, 0, fmt.Errorf("%w: %s is not an offset message id", ErrInvalid, record.Quote(id))
}
