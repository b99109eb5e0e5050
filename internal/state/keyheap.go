package state

import "slices"

const (
	pageKeys = 1024
	fanOut   = 4 // which halves the cache misses of a deep heap
)

// keyHeap is a heap in pages. So it grows without being moved, and freezing it copies
// no key: a page is copied when it is next changed.
type keyHeap struct {
	pages      []keyPage
	len        int
	generation int // of the pages that no frozen copy shares
}

type keyPage struct {
	keys       []Key
	generation int
}

func (h *keyHeap) at(i int) Key { return h.pages[uint(i)/pageKeys].keys[uint(i)%pageKeys] }

func (h *keyHeap) set(i int, k Key) { h.own(i).keys[uint(i)%pageKeys] = k }

// own returns the page of an index, to be changed.
func (h *keyHeap) own(i int) *keyPage {
	p := &h.pages[uint(i)/pageKeys]
	if p.generation != h.generation {
		p.keys, p.generation = slices.Clone(p.keys), h.generation
	}
	return p
}

func (h *keyHeap) freeze() []keyPage {
	h.generation++
	return slices.Clone(h.pages)
}

func (h *keyHeap) push(k Key) {
	i := h.len
	if i%pageKeys == 0 {
		h.pages = append(h.pages, keyPage{generation: h.generation})
	}
	last := h.own(i)
	last.keys = append(last.keys, k)
	h.len++
	for i > 0 {
		parent := (i - 1) / fanOut
		if !k.before(h.at(parent)) {
			break
		}
		h.set(i, h.at(parent))
		i = parent
	}
	h.set(i, k)
}

func (h *keyHeap) pop() Key {
	h.len--
	top, last := h.at(0), h.at(h.len)
	p := &h.pages[h.len/pageKeys]
	p.keys = p.keys[:len(p.keys)-1]
	if len(p.keys) == 0 {
		h.pages = slices.Delete(h.pages, len(h.pages)-1, len(h.pages))
	}
	if h.len > 0 {
		h.sink(last)
	}
	return top
}

// sink puts k in the place of the top.
func (h *keyHeap) sink(k Key) {
	i := 0
	for first := 1; first < h.len; first = fanOut*i + 1 {
		least, leastKey := first, h.at(first)
		for child := first + 1; child < min(first+fanOut, h.len); child++ {
			if key := h.at(child); key.before(leastKey) {
				least, leastKey = child, key
			}
		}
		if !leastKey.before(k) {
			break
		}
		h.set(i, leastKey)
		i = least
	}
	h.set(i, k)
}
