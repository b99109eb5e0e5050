package consumequeue

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"iter"
	"sync"

	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/vfs"
)

// blockEntries is how many entries share a checksum, and so are read together.
const blockEntries = 1024

type block [blockEntries * EntrySize]byte

// blocksAtOnce may share the cost of opening a file.
const blocksAtOnce = 4

var buffers = sync.Pool{New: func() any { return new([blocksAtOnce * len(block{})]byte) }}

func blockStart(offset int64) int64 { return offset - offset%blockEntries }

// Get returns the entry at an offset.
func (q *Queue) Get(offset int64) (Entry, error) {
	var one [1]Entry
	n, err := q.Read(one[:], offset)
	if err == nil && n == 0 {
		err = fmt.Errorf("%w: offset %d has no entry yet", errs.ErrOutOfRange, offset)
	}
	return one[0], err
}

// Read fills the start of dst with the entries from an offset on, and returns
// how many. It may give fewer than there are, but gives none only at the end.
// Damaged files give a *[commitlog.CorruptError].
func (q *Queue) Read(dst []Entry, from int64) (int, error) {
	q.mu.Lock()
	if first, next := q.first, q.next(); from < first || from > next {
		q.mu.Unlock()
		return 0, fmt.Errorf("%w: offset %d is not from %d to %d", errs.ErrOutOfRange, from, first, next)
	}
	if from >= q.flushed {
		defer q.mu.Unlock()
		return parseEntries(dst, q.tail[(from-q.flushed)*EntrySize:]), nil
	}
	first := from / blockEntries
	last := min((from+int64(max(len(dst), 1))-1)/blockEntries, (q.flushed-1)/blockEntries, first+blocksAtOnce-1)
	lo, hi := max(q.base, first*blockEntries), min(q.flushed, (last+1)*blockEntries)
	var sums [blocksAtOnce]uint32
	copy(sums[:], q.sums[first-q.base/blockEntries:])
	q.mu.Unlock()

	buf, _ := buffers.Get().(*[blocksAtOnce * len(block{})]byte)
	defer buffers.Put(buf)
	b := buf[:(hi-lo)*EntrySize]
	err := q.readFiles(b, lo)
	if err != nil && last > first { // the fault may lie with a later block
		return q.Read(dst[:(first+1)*blockEntries-from], from)
	}
	if err != nil {
		return 0, err
	}
	for at := lo; at < hi; at = blockStart(at) + blockEntries {
		end := min(hi, blockStart(at)+blockEntries)
		if crc32.ChecksumIEEE(b[(at-lo)*EntrySize:(end-lo)*EntrySize]) == sums[at/blockEntries-first] {
			continue
		}
		if at == lo {
			return 0, q.corrupt(q.spans(at, end)[0], "the entries do not match their checksum")
		}
		b = b[:(at-lo)*EntrySize]
		break
	}
	return parseEntries(dst, b[(from-lo)*EntrySize:]), nil
}

// Range yields the entries from an offset to the end. An error ends it.
func (q *Queue) Range(from int64) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		entries := make([]Entry, blockEntries)
		for at := from; ; {
			n, err := q.Read(entries, at)
			if err != nil {
				yield(Entry{}, err)
			}
			for _, e := range entries[:n] {
				if !yield(e, nil) {
					return
				}
			}
			if at += int64(n); n == 0 {
				return
			}
		}
	}
}

func parseEntries(dst []Entry, b []byte) int {
	n := min(len(dst), len(b)/EntrySize)
	for i := range n {
		dst[i] = parseEntry(b[i*EntrySize:])
	}
	return n
}

func (q *Queue) readFiles(b []byte, from int64) error {
	for _, s := range q.spans(from, from+int64(len(b)/EntrySize)) {
		err := vfs.With(q.fs, q.path(s.file), vfs.Read, func(f vfs.File) error { return vfs.ReadPadded(f, b[s.from:s.to], s.pos) })
		if errors.Is(err, fs.ErrNotExist) {
			return q.corrupt(s, "the file is missing")
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (q *Queue) corrupt(s span, reason string) error {
	return &commitlog.CorruptError{File: q.path(s.file), Offset: s.pos, Length: int64(s.to - s.from), LogOffset: -1, Reason: reason}
}

// addSums extends the checksums over b, which holds the entries from q.flushed on.
func (q *Queue) addSums(sums []uint32, b []byte) []uint32 {
	for at := q.flushed; len(b) > 0; {
		if len(sums) == 0 || at%blockEntries == 0 {
			sums = append(sums, 0)
		}
		n := min(len(b), int(blockEntries-at%blockEntries)*EntrySize)
		sums[len(sums)-1] = crc32.Update(sums[len(sums)-1], crc32.IEEETable, b[:n])
		at, b = at+int64(n/EntrySize), b[n:]
	}
	return sums
}
