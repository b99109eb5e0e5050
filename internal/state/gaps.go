package state

import (
	"bytes"
	"encoding/binary"
	"iter"
	"math"
	"math/bits"
	"slices"
	"sort"

	"github.com/millrace/millrace/internal/wire"
)

const (
	pageOffsets = 4096
	spanBytes   = pageOffsets/8 + 24 // at most, when encoded
)

// Gaps is the offsets whose messages have been dropped from within a queue. It never changes.
//
// Compaction can leave a gap after each of millions of messages, so it takes at most about a bit
// for each offset, and nothing for a long run of either kind.
type Gaps struct{ spans []span }

// span is some whole pages that are all gap, or one page that is partly so.
type span struct {
	Range
	page *page // nil for the former
}

type page struct {
	words [pageOffsets / 64]uint64
	count int64
}

// GapsOf returns the set of some ranges.
func GapsOf(ranges ...Range) Gaps {
	var b GapsBuilder
	for _, r := range ranges {
		b.Add(r)
	}
	return b.Gaps()
}

// GapsBuilder takes ranges in rising order.
type GapsBuilder struct{ spans []span }

// Add adds a range that follows all the others.
func (b *GapsBuilder) Add(r Range) {
	for r.From < r.To {
		start := r.From - r.From%pageOffsets
		if whole := r.To - r.To%pageOffsets; r.From == start && whole > start {
			b.push(span{Range: Range{start, whole}})
			r.From = whole
			continue
		}
		if n := len(b.spans); n == 0 || b.spans[n-1].From != start {
			b.push(span{Range{start, start + pageOffsets}, new(page)})
		}
		to := min(r.To, start+pageOffsets)
		b.spans[len(b.spans)-1].page.set(r.From-start, to-start)
		r.From = to
	}
}

func (b *GapsBuilder) push(s span) {
	b.settle()
	b.spans = append(b.spans, s)
}

// settle makes a run of the last page if it is full, and joins runs that touch.
func (b *GapsBuilder) settle() {
	n := len(b.spans)
	if n == 0 {
		return
	}
	last := &b.spans[n-1]
	if last.page != nil && last.page.count == pageOffsets {
		last.page = nil
	}
	if n > 1 && last.page == nil && b.spans[n-2].page == nil && b.spans[n-2].To >= last.From {
		b.spans[n-2].To = max(b.spans[n-2].To, last.To)
		b.spans = b.spans[:n-1]
	}
}

// Pages returns about how many pages it has.
func (b *GapsBuilder) Pages() int { return len(b.spans) }

// Gaps returns what has been added, and empties the builder.
func (b *GapsBuilder) Gaps() Gaps {
	b.settle()
	g := Gaps{b.spans}
	b.spans = nil
	return g
}

// maskOf returns the bits of a word that lie between two positions in its page.
func maskOf(word, from, to int64) uint64 {
	lo, hi := max(from-64*word, 0), min(to-64*word, 64)
	return math.MaxUint64 >> (64 - (hi - lo)) << lo
}

func (p *page) set(from, to int64) {
	for w := from / 64; 64*w < to; w++ {
		fresh := maskOf(w, from, to) &^ p.words[w]
		p.words[w] |= fresh
		p.count += int64(bits.OnesCount64(fresh))
	}
}

// find returns the first position from one on whose bit is as wanted, or pageOffsets.
func (p *page) find(from int64, set bool) int64 {
	for w := from / 64; w < int64(len(p.words)); w++ {
		word := p.words[w]
		if !set {
			word = ^word
		}
		if word &= maskOf(w, from, pageOffsets); word != 0 {
			return 64*w + int64(bits.TrailingZeros64(word))
		}
	}
	return pageOffsets
}

func (p *page) union(other *page) *page {
	both := new(page)
	for w := range both.words {
		both.words[w] = p.words[w] | other.words[w]
		both.count += int64(bits.OnesCount64(both.words[w]))
	}
	return both
}

// IsEmpty reports whether there is no gap.
func (g Gaps) IsEmpty() bool { return len(g.spans) == 0 }

// Above leaves out some or all of the gaps below an offset.
func (g Gaps) Above(offset int64) Gaps {
	return Gaps{g.spans[sort.Search(len(g.spans), func(i int) bool { return g.spans[i].To > offset }):]}
}

// Contains reports whether an offset is in a gap.
func (g Gaps) Contains(offset int64) bool {
	above := g.Above(offset).spans
	if len(above) == 0 || above[0].From > offset {
		return false
	}
	s, at := above[0], offset%pageOffsets
	return s.page == nil || s.page.words[at/64]>>(at%64)&1 != 0
}

// Skip returns the first offset from this one on that is in no gap.
func (g Gaps) Skip(offset int64) int64 {
	for _, s := range g.Above(offset).spans {
		if s.From > offset {
			break
		}
		if s.page != nil {
			if at := s.page.find(offset-s.From, false); at < pageOffsets {
				return s.From + at
			}
		}
		offset = s.To
	}
	return offset
}

// SkipWith is Skip past some ranges too.
func (g Gaps) SkipWith(ranges Ranges, offset int64) int64 {
	for {
		next := g.Skip(ranges.Skip(offset))
		if next == offset {
			return offset
		}
		offset = next
	}
}

// Within yields the gaps that lie in a range, or those parts of them that do.
func (g Gaps) Within(within Range) iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for at := within.From; at < within.To; {
			from := g.next(at)
			if from >= within.To {
				return
			}
			at = g.Skip(from)
			if !yield(Range{from, min(at, within.To)}) {
				return
			}
		}
	}
}

// next returns the first offset from this one on that is in a gap, or math.MaxInt64.
func (g Gaps) next(offset int64) int64 {
	for _, s := range g.Above(offset).spans {
		offset = max(offset, s.From)
		if s.page == nil {
			return offset
		}
		if at := s.page.find(offset-s.From, true); at < pageOffsets {
			return s.From + at
		}
	}
	return math.MaxInt64
}

// Count returns how many offsets of a range are in gaps.
func (g Gaps) Count(within Range) (n int64) {
	for _, s := range g.Above(within.From).spans {
		from, to := max(s.From, within.From), min(s.To, within.To)
		switch {
		case from >= to:
			return n
		case s.page == nil:
			n += to - from
		case to-from == pageOffsets:
			n += s.page.count
		default:
			for w := (from - s.From) / 64; 64*w < to-s.From; w++ {
				n += int64(bits.OnesCount64(s.page.words[w] & maskOf(w, from-s.From, to-s.From)))
			}
		}
	}
	return n
}

// With returns the union of two sets. It shares their pages.
func (g Gaps) With(other Gaps) Gaps {
	b := GapsBuilder{make([]span, 0, len(g.spans)+len(other.spans))}
	for left, right := g.spans, other.spans; len(left)+len(right) > 0; {
		if len(left) == 0 || len(right) > 0 && right[0].From < left[0].From {
			left, right = right, left
		}
		b.merge(left[0])
		left = left[1:]
	}
	return b.Gaps()
}

// merge adds a span that begins no earlier than the last.
func (b *GapsBuilder) merge(s span) {
	b.settle()
	n := len(b.spans)
	if n == 0 || b.spans[n-1].To <= s.From {
		b.spans = append(b.spans, s)
		return
	}
	switch last := &b.spans[n-1]; {
	case last.page == nil:
		last.To = max(last.To, s.To)
	case s.page == nil:
		*last = s
	default:
		last.page = last.page.union(s.page)
	}
}

// Since yields the gaps that an earlier set of the same queue lacks, within a range.
func (g Gaps) Since(earlier Gaps, within Range) iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for _, s := range g.Above(within.From).spans {
			if s.From >= within.To {
				return
			}
			if was := earlier.Above(s.From).spans; len(was) > 0 && was[0] == s {
				continue
			}
			for gap := range g.Within(Range{max(s.From, within.From), min(s.To, within.To)}) {
				for fresh := range earlier.Outside(gap) {
					if !yield(fresh) {
						return
					}
				}
			}
		}
	}
}

// Outside yields the parts of a range that are in no gap.
func (g Gaps) Outside(within Range) iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for from := g.Skip(within.From); from < within.To; {
			to := min(g.next(from), within.To)
			if !yield(Range{from, to}) {
				return
			}
			from = g.Skip(to)
		}
	}
}

// Is reports whether two sets are one. It may be false for two that are only equal.
func (g Gaps) Is(other Gaps) bool {
	return len(g.spans) == len(other.spans) && (g.IsEmpty() || &g.spans[0] == &other.spans[0])
}

// Chunks yields the set in parts whose encodings fit in so many bytes.
func (g Gaps) Chunks(bytes int64) iter.Seq[Gaps] {
	return func(yield func(Gaps) bool) {
		for spans := range slices.Chunk(g.spans, int(max(bytes/spanBytes, 1))) {
			if !yield(Gaps{spans}) {
				return
			}
		}
	}
}

// Bytes bounds the size of its encoding.
func (g Gaps) Bytes() int64 { return int64(len(g.spans)) * spanBytes }

// end returns the offset after the last gap, or 0.
func (g Gaps) end() (end int64) {
	if !g.IsEmpty() {
		for r := range g.Within(g.spans[len(g.spans)-1].Range) {
			end = r.To
		}
	}
	return end
}

func (g *Gaps) code(c *wire.Coder) {
	wire.Slice(c, &g.spans, codeSpan)
	for i := 1; i < len(g.spans); i++ {
		c.Require(g.spans[i-1].To <= g.spans[i].From)
	}
}

// codeSpan codes a page as its bytes, without the zeros at either end.
func codeSpan(c *wire.Coder, s *span) {
	var bitmap []byte
	var skipped int
	if s.page != nil {
		for _, word := range s.page.words {
			bitmap = binary.LittleEndian.AppendUint64(bitmap, word)
		}
		bitmap = bytes.TrimLeft(bitmap, "\x00")
		skipped = pageOffsets/8 - len(bitmap)
		bitmap = bytes.TrimRight(bitmap, "\x00")
	}
	codeRange(c, &s.Range)
	wire.Int(c, &skipped)
	c.Bytes(&bitmap)
	c.Require(s.From%pageOffsets == 0 && s.To%pageOffsets == 0 && s.From < s.To)
	c.Require(len(bitmap) == 0 || s.To-s.From == pageOffsets && skipped >= 0 && skipped <= pageOffsets/8-len(bitmap))
	if s.page != nil || len(bitmap) == 0 || c.Err() != nil {
		return
	}
	s.page = new(page)
	for i, b := range bitmap {
		at := skipped + i
		s.page.words[at/8] |= uint64(b) << (at % 8 * 8)
		s.page.count += int64(bits.OnesCount8(b))
	}
	c.Require(s.page.count > 0)
}
