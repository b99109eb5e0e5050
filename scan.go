package millrace

import (
	"context"
	"iter"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/record"
)

// View is a message that [Store.Scan] lends. It, and the bytes that its methods return,
// are valid until the loop's next step. They lie in a buffer and never in a mapping, so
// keeping them is wrong but cannot crash.
type View struct {
	queue  Queue
	offset int64
	pieces *record.Pieces // nil if it comes with an error
}

// Scan is [Store.Read] without the copies, with the same checks and errors. It allocates
// nothing for each message. With an error it yields a View that has no message, and for
// a damaged one only its place.
func (s *Store) Scan(q Queue, from int64, opts ...ReadOption) iter.Seq2[*View, error] {
	sum := sumOf(opts)
	return func(yield func(*View, error) bool) {
		ctx := context.Background()
		w, err := s.walk(ctx, q, from, sum, false)
		if err != nil {
			yield(new(View), err)
			return
		}
		// It does not read ahead: a caller who kept a body could then change records that are already checked.
		view := View{queue: q, pieces: &w.Found}
		for {
			found, err := w.step(ctx, nil)
			switch {
			case found:
				view.offset = w.Next - 1
				if !yield(&view, nil) {
					return
				}
			case err == nil:
				return
			case !isDamage(err):
				yield(new(View), err)
				return
			case !yield(&View{queue: q, offset: w.skip()}, err):
				return
			}
		}
	}
}

func (v *View) isEmpty() bool { return v == nil || v.pieces == nil }

// Offset returns the message's offset in its queue.
func (v *View) Offset() int64 {
	if v == nil {
		return 0
	}
	return v.offset
}

// Body returns the body, decompressed.
func (v *View) Body() []byte {
	if v.isEmpty() {
		return nil
	}
	return v.pieces.Body
}

// Tag returns the tag, or nil if there is none.
func (v *View) Tag() []byte {
	if v.isEmpty() {
		return nil
	}
	return v.pieces.Property(prop.Tags)
}

// Property returns the value of one of the message's own Properties, or nil if there is
// none of that name.
func (v *View) Property(name string) []byte {
	if v.isEmpty() || prop.Reserved(name) {
		return nil
	}
	return v.pieces.Property(name)
}

// Record returns a copy to keep: what [Store.Read] would have yielded.
func (v *View) Record() Record {
	if v == nil {
		return Record{}
	}
	rec := placeOf(v.queue, v.offset)
	if v.isEmpty() {
		return rec
	}
	// This fails only if the View has been kept too long, or its bytes changed.
	if raw, err := codec.Parse(v.pieces.Bytes); err == nil {
		_ = new(codec.Decoder).Decode(raw, &rec)
	}
	return rec
}
