// Package record is the layout of a record's bytes, and the one encoder that makes
// them. Package codec is its public face; the store uses it directly, to write and
// check records where they lie.
package record

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"

	"github.com/millrace/millrace/internal/errs"
)

// MagicV1 is the magic number of the records that an Encoder makes.
const MagicV1 uint32 = 0xDAA320A7

// Where the fields are when both hosts are IPv4. An IPv6 host moves all that
// follows it by IPv6Extra.
const (
	AtSize        = 0
	AtMagic       = 4
	AtBodyCRC     = 8
	AtQueueID     = 12
	AtFlag        = 16
	AtQueueOffset = 20
	AtLogOffset   = 28
	AtSysFlag     = 36
	AtBornAt      = 40
	AtBornHost    = 48
	AtStoredAt    = 56
	AtStoreHost   = 64
	AtRetries     = 72
	AtPrepared    = 76
	AtBodyLength  = 84
	AtBody        = 88

	IPv6Extra = 12
)

// The bits of the sysFlag field.
const (
	SysCompressed  = 0x1
	SysTransaction = 0xC
	SysPrepared    = 0x4
	SysRolledBack  = 0xC
	SysBornIPv6    = 0x10
	SysStoreIPv6   = 0x20
	SysInnerBatch  = 0xC0
	SysAlgorithm   = 0x700
)

// MaxBody keeps a record's size within its 31 bits.
const MaxBody = math.MaxInt32 - 1<<16

var be = binary.BigEndian

// BodyTooLarge returns the error for a body of more than MaxBody bytes.
func BodyTooLarge(size int) error {
	return fmt.Errorf("%w: the body has %d bytes, the format's limit is %d", errs.ErrTooLarge, size, MaxBody)
}

// CRC returns RocketMQ's checksum of b.
func CRC(b []byte) uint32 { return crc32.ChecksumIEEE(b) & math.MaxInt32 }
