package codec

import (
	"fmt"

	"github.com/millrace/millrace/internal/record"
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
func (p Properties) AppendSeal() Properties { return append(p.terminated(), record.BlankSeal...) }

// Seal writes s into the record and hashes all of it but the body. It returns
// ErrInvalid if the record has no room for a seal or an IPv6 store host.
func (r Raw) Seal(s Stamp) error {
	if !r.hasSealRoom() || r.b[record.AtSysFlag+3]&record.SysStoreIPv6 != 0 {
		return fmt.Errorf("%w: a record to be sealed needs room for the seal and an IPv4 store host", ErrInvalid)
	}
	record.Stamp(s).Write(r.b, bornShift(r.b))
	record.PutHash(r.b, r.sealHash())
	return nil
}

// Sealed reports whether the record claims to be sealed, by its store host or
// by its last property. [Raw.Check] says whether the claim holds.
func (r Raw) Sealed() bool {
	return r.hasSealRoom() ||
		r.b != nil && r.b[record.AtSysFlag+3]&record.SysStoreIPv6 == 0 && be.Uint32(r.b[record.AtStoreHost+bornShift(r.b)+4:]) == 0
}

// Stamp returns what [Raw.Seal] wrote. Without a seal only LogOffset is set.
func (r Raw) Stamp() Stamp {
	s := Stamp{LogOffset: r.LogOffset()}
	if r.hasSealRoom() {
		size := len(r.b)
		s.Origin = be.Uint32(r.b[record.AtStoreHost+bornShift(r.b):])
		s.More = r.b[size-record.FromMark] == record.MarkMore
		s.Durable = max(0, s.LogOffset-int64(uint64(1)<<min(r.b[size-record.FromLag]-'0', 63)-1))
	}
	return s
}

func (r Raw) hasSealRoom() bool { return record.HasSealRoom(r.Properties()) }

func (r Raw) sealMatches() bool { return record.HasHash(r.b, r.sealHash()) }

func (r Raw) sealHash() uint64 { return record.Hash(r.b, bodyStart(r.b), int(r.bodyEnd)) }
