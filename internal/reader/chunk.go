package reader

import (
	"slices"
	"sync"

	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/state"
)

// Load reads about size bytes of records from Next on. On error Next is the offset at
// fault.
func (r *Reader) Load(size int) error {
	r.entries, r.chunk, r.checked = nil, nil, false
	first := r.q.First.Load()
	if r.Trails {
		first = 0
	}
	if err := r.checkFrom(first); err != nil {
		return err
	}
	gaps := r.q.Gaps()
	r.Next = gaps.Skip(r.Next)
	if !r.More() {
		return nil
	}
	if !r.ReadsAhead {
		return r.loadAlone(gaps, size)
	}
	r.checked = r.loadFromAhead(gaps, size)
	if r.checked {
		return nil
	}
	err := r.loadAlone(gaps, size)
	r.loadedAlone(gaps)
	return err
}

func (r *Reader) loadAlone(gaps state.Gaps, size int) error {
	entries, err := r.lookUp(size)
	if err != nil {
		return r.explain(err)
	}
	for gap := range gaps.Within(state.Range{From: r.Next, To: r.Next + int64(len(entries))}) {
		for offset := gap.From; offset < gap.To; offset++ {
			entries[offset-r.Next].Size = dropped
		}
	}
	entries, total := r.choose(entries, size)
	if len(entries) == 0 {
		return r.explain(r.rs.lostRecord(r.window[r.Next-r.windowAt]))
	}
	r.buffer = slices.Grow(r.buffer[:0], total)
	r.chunk = r.buffer[:total]
	n, err := r.readAll(entries)
	r.entries = entries[:n]
	if n == 0 {
		return r.explain(err)
	}
	return nil // any error will come again, in its turn
}

// dropped takes the place of the size in the entry of a message that is.
const dropped = -1

// lookUp returns index entries from Next on.
func (r *Reader) lookUp(size int) ([]consumequeue.Entry, error) {
	if at := r.Next - r.windowAt; at >= 0 && at < int64(len(r.window)) {
		return r.window[at:min(int64(len(r.window)), r.End-r.windowAt)], nil
	}
	want := int(min(min(r.End, r.q.Visible.Load())-r.Next, int64(size/32+1), windowEntries))
	r.window = slices.Grow(r.window[:0], want)[:want]
	n, err := r.rs.indexes.Read(r.q, r.window, r.Next)
	r.window, r.windowAt = r.window[:n], r.Next
	return r.window, err
}

func (r *Reader) wants(entry *consumequeue.Entry) bool {
	return entry.Size != dropped && (r.codes == nil || slices.Contains(r.codes, entry.TagsCode))
}

// choose returns the first entries, up to size bytes of wanted records or a lost one.
func (r *Reader) choose(entries []consumequeue.Entry, size int) (_ []consumequeue.Entry, total int) {
	for i := range entries {
		entry := &entries[i]
		if entry.Size != 0 && !r.wants(entry) {
			continue
		}
		if entry.Size == 0 || total > 0 && total+int(entry.Size) > size {
			return entries[:i], total
		}
		total += int(entry.Size)
	}
	return entries, total
}

// readAll fills the chunk with the wanted records, and returns how many entries that
// covers. They are fewer than all only with an error.
func (r *Reader) readAll(entries []consumequeue.Entry) (int, error) {
	dst := r.chunk
	for i := 0; i < len(entries); {
		if !r.wants(&entries[i]) {
			i++
			continue
		}
		if r.rs.j.Backstage.IsPacked(entries[i].LogOffset) {
			n, size, err := r.gather(dst, entries[i:])
			dst, i = dst[size:], i+n
			if err != nil {
				return i, err
			}
			if n > 0 {
				continue
			}
		}
		run := r.runAt(entries[i:])
		err := r.readRun(dst, run)
		if err != nil && len(run.entries) > 1 { // the fault may lie with a later one
			run = r.runAt(entries[i : i+1])
			if err = r.readRun(dst, run); err == nil {
				return i + 1, nil
			}
		}
		if err != nil {
			return i, err
		}
		dst, i = dst[run.wanted:], i+len(run.entries)
	}
	return len(entries), nil
}

// gather reads out of one packed file, and returns how many entries and bytes that covers.
func (r *Reader) gather(dst []byte, entries []consumequeue.Entry) (n, size int, err error) {
	r.spans = r.spans[:0]
	for i := range entries {
		if entry := &entries[i]; r.wants(entry) {
			r.spans = append(r.spans, backstage.Span{LogOffset: entry.LogOffset, Size: int(entry.Size)})
		}
	}
	records, err := r.rs.j.Backstage.Gather(dst, r.spans)
	for ; records > 0; n++ {
		if r.wants(&entries[n]) {
			size += int(entries[n].Size)
			records--
		}
	}
	return n, size, err
}

// run is entries whose wanted records lie close together in one segment.
type run struct {
	entries      []consumequeue.Entry
	span, wanted int // in bytes
}

func (r *Reader) runAt(entries []consumequeue.Entry) run {
	start := entries[0].LogOffset
	limit := min(start+ScanSize, start-start%r.rs.j.SegmentSize+r.rs.j.SegmentSize)
	end, wanted, n := start+int64(entries[0].Size), int(entries[0].Size), 1
	for i := 1; i < len(entries); i++ {
		entry := &entries[i]
		if !r.wants(entry) {
			continue
		}
		gap := entry.LogOffset - end
		if gap < 0 || gap > maxGap || entry.LogOffset+int64(entry.Size) > limit {
			break
		}
		end, wanted, n = entry.LogOffset+int64(entry.Size), wanted+int(entry.Size), i+1
	}
	return run{entries[:n], int(end - start), wanted}
}

var spans = sync.Pool{New: func() any { return new([ScanSize]byte) }}

func (r *Reader) readRun(dst []byte, run run) error {
	start := run.entries[0].LogOffset
	if run.span == run.wanted {
		_, err := r.rs.j.Log.ReadAt(dst[:run.span], start)
		return err
	}
	span, _ := spans.Get().(*[ScanSize]byte)
	defer spans.Put(span)
	if _, err := r.rs.j.Log.ReadAt(span[:run.span], start); err != nil {
		return err
	}
	for i := range run.entries {
		if entry := &run.entries[i]; r.wants(entry) {
			dst = dst[copy(dst, span[entry.LogOffset-start:][:entry.Size]):]
		}
	}
	return nil
}
