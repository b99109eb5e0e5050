package state

import (
	"iter"
	"slices"
)

const leafItems = 256

type ordered[T any] interface{ before(T) bool }

// sorted is an ordered set, in leaves. So a change moves few items, and freezing it copies none:
// a leaf is copied when it is next changed.
type sorted[T ordered[T]] struct {
	leaves     []leaf[T] // none is empty
	len        int
	generation int // of the leaves that no frozen copy shares
}

type leaf[T any] struct {
	items      []T
	last       T // so that a search need not fetch the items
	generation int
}

// freeze returns a copy that is only to be read, and needs no lock.
func (s *sorted[T]) freeze() sorted[T] {
	s.generation++
	return sorted[T]{leaves: slices.Clone(s.leaves), len: s.len}
}

func (s *sorted[T]) first() T { return s.leaves[0].items[0] }

// seek returns the place of the first item that is not before v. If there is none, the leaf is
// one past the last.
func (s *sorted[T]) seek(v T) (leaf, item int) {
	lo, hi := 0, len(s.leaves)
	switch { // most come at one end, and leave at the other
	case hi == 0 || s.leaves[hi-1].last.before(v):
		return hi, 0
	case !s.first().before(v):
		return 0, 0
	case !s.leaves[0].last.before(v):
		hi = 0
	}
	for lo < hi {
		if mid := (lo + hi) / 2; s.leaves[mid].last.before(v) {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	leaf = lo
	items := s.leaves[leaf].items
	for lo, hi = 0, len(items); lo < hi; {
		if mid := (lo + hi) / 2; items[mid].before(v) {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return leaf, lo
}

func (s *sorted[T]) find(v T) (leaf, item int, found bool) {
	leaf, item = s.seek(v)
	return leaf, item, leaf < len(s.leaves) && !v.before(s.leaves[leaf].items[item])
}

func (s *sorted[T]) has(v T) bool {
	_, _, found := s.find(v)
	return found
}

// all yields the items in order. The set must not change meanwhile.
func (s *sorted[T]) all() iter.Seq[T] { return s.onFrom(0, 0) }

// from is all, without those before v.
func (s *sorted[T]) from(v T) iter.Seq[T] { return s.onFrom(s.seek(v)) }

func (s *sorted[T]) onFrom(leaf, item int) iter.Seq[T] {
	return func(yield func(T) bool) {
		skip := item
		for _, l := range s.leaves[leaf:] {
			for _, v := range l.items[skip:] {
				if !yield(v) {
					return
				}
			}
			skip = 0
		}
	}
}

// add reports false if the set has v already.
func (s *sorted[T]) add(v T) bool {
	n, i, found := s.find(v)
	if found {
		return false
	}
	switch {
	case n < len(s.leaves):
	case n > 0 && len(s.leaves[n-1].items) < leafItems:
		n--
		i = len(s.leaves[n].items)
	default:
		// A large set that grows at its end will fill the leaf.
		room := min(s.len/16, leafItems) + 1
		s.leaves = append(s.leaves, leaf[T]{items: make([]T, 0, room), generation: s.generation})
	}
	l := &s.leaves[n]
	if l.generation != s.generation || len(l.items) == cap(l.items) {
		*l = s.newLeaf(l.items, nil)
	}
	l.items = slices.Insert(l.items, i, v)
	l.last = l.items[len(l.items)-1]
	s.len++
	if items := l.items; len(items) > leafItems {
		*l = s.newLeaf(items[:leafItems/2], nil)
		s.leaves = slices.Insert(s.leaves, n+1, s.newLeaf(items[leafItems/2:], nil))
	}
	return true
}

// newLeaf leaves little room to grow, since there may be millions of items.
func (s *sorted[T]) newLeaf(some, more []T) leaf[T] {
	n := len(some) + len(more)
	l := leaf[T]{items: make([]T, 0, min(n+min(n, 16), leafItems)+1), generation: s.generation}
	l.items = append(append(l.items, some...), more...)
	if n > 0 {
		l.last = l.items[n-1]
	}
	return l
}

// remove returns the item that was equal to v.
func (s *sorted[T]) remove(v T) (was T, found bool) {
	n, i, found := s.find(v)
	if !found {
		return was, false
	}
	l := &s.leaves[n]
	was = l.items[i]
	s.len--
	switch {
	case len(l.items) == 1 && n == 0:
		*l, s.leaves = leaf[T]{}, s.leaves[1:]
	case len(l.items) == 1:
		s.leaves = slices.Delete(s.leaves, n, n+1)
	case n+i == 0:
		l.items = l.items[1:]
	case n > 0 && len(s.leaves[n-1].items)+len(l.items) <= leafItems/2:
		s.leaves[n-1] = s.newLeaf(s.leaves[n-1].items, slices.Concat(l.items[:i], l.items[i+1:]))
		s.leaves = slices.Delete(s.leaves, n, n+1)
	case l.generation != s.generation || cap(l.items)-len(l.items) >= 32:
		*l = s.newLeaf(l.items[:i], l.items[i+1:])
	default:
		l.items = slices.Delete(l.items, i, i+1)
		l.last = l.items[len(l.items)-1]
	}
	if len(s.leaves) < cap(s.leaves)/4 {
		s.leaves = append([]leaf[T](nil), s.leaves...)
	}
	return was, true
}
