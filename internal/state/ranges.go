package state

import (
	"slices"
	"sort"

	"github.com/millrace/millrace/internal/wire"
)

// MaxOffset is beyond any true offset or log offset, and keeps arithmetic on a
// false one from overflowing.
const MaxOffset = 1 << 56

// Range is the numbers from From up to, but not including, To.
type Range struct{ From, To int64 }

// Ranges is a set of numbers, as sorted ranges that do not touch.
type Ranges []Range

// Add puts a range in the set.
func (rs *Ranges) Add(r Range) {
	s := *rs
	switch last := len(s) - 1; {
	case r.From >= r.To:
	case last >= 0 && s[last].To == r.From: // by far the commonest
		s[last].To = r.To
	default:
		lo := sort.Search(len(s), func(i int) bool { return s[i].To >= r.From })
		hi := sort.Search(len(s), func(i int) bool { return s[i].From > r.To })
		if lo < hi {
			r = Range{min(r.From, s[lo].From), max(r.To, s[hi-1].To)}
		}
		*rs = slices.Replace(s, lo, hi, r)
	}
}

// Contains reports whether n is in the set.
func (rs Ranges) Contains(n int64) bool { return rs.Skip(n) != n }

// Skip returns the first number from n on that is not in the set.
func (rs Ranges) Skip(n int64) int64 {
	if i := sort.Search(len(rs), func(i int) bool { return rs[i].To > n }); i < len(rs) && rs[i].From <= n {
		return rs[i].To
	}
	return n
}

// DropBelow removes the ranges that lie wholly below n.
func (rs *Ranges) DropBelow(n int64) {
	*rs = slices.Delete(*rs, 0, sort.Search(len(*rs), func(i int) bool { return (*rs)[i].To > n }))
}

// Size returns how many numbers the set has.
func (rs Ranges) Size() (n int64) {
	for _, r := range rs {
		n += r.To - r.From
	}
	return n
}

func codeRange(c *wire.Coder, r *Range) {
	codeOffset(c, &r.From)
	codeOffset(c, &r.To)
	c.Require(r.From <= r.To)
}

func (rs *Ranges) code(c *wire.Coder) {
	wire.Slice(c, (*[]Range)(rs), codeRange)
	for i := 1; i < len(*rs); i++ {
		c.Require((*rs)[i-1].To < (*rs)[i].From)
	}
}

func codeOffset(c *wire.Coder, offset *int64) {
	wire.Int(c, offset)
	c.Require(*offset >= 0 && *offset <= MaxOffset)
}
