package codec

import (
	"bytes"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/millrace/millrace/internal/prop"
)

const (
	nameEnd  = 0x01
	valueEnd = 0x02

	maxProperties = 32767
	// A message's own properties leave room for what the store adds: an id, the
	// seal, and the route of a delay, a retry or a dead letter.
	maxOwnProperties = maxProperties - 1024
)

// Properties is a record's encoded properties: name, 0x01, value, 0x02, and so
// on. The last 0x02 may be absent. If a name repeats, its last value counts.
type Properties []byte

// All yields the pairs in their stored order. They share p's bytes.
func (p Properties) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		for rest := []byte(p); len(rest) > 0; {
			var pair []byte
			pair, rest, _ = bytes.Cut(rest, []byte{valueEnd})
			if name, value, ok := bytes.Cut(pair, []byte{nameEnd}); ok && !yield(name, value) {
				return
			}
		}
	}
}

// Get returns the value of a name, which shares p's bytes, or nil.
func (p Properties) Get(name string) (value []byte) {
	for n, v := range p.All() {
		if string(n) == name {
			value = v
		}
	}
	return value
}

// Append adds a pair as it is. The caller sees to it that neither part holds
// 0x01 or 0x02; [AppendProperties] checks.
func (p Properties) Append(name, value string) Properties {
	return append(append(append(append(p.terminated(), name...), nameEnd), value...), valueEnd)
}

func (p Properties) terminated() Properties {
	if len(p) > 0 && p[len(p)-1] != valueEnd {
		return append(p, valueEnd)
	}
	return p
}

// AppendProperties appends to dst all of m but its topic, body and flag, as
// RocketMQ's properties. It refuses what would not read back exactly.
func AppendProperties(dst []byte, m *Message) ([]byte, error) {
	w := propertyWriter{buf: dst, start: len(dst)}
	if m.Tag != "" {
		w.pair("the tag", prop.Tags, m.Tag)
	}
	if len(m.Keys) > 0 {
		w.keys(m.Keys)
	}
	if m.ID != "" {
		w.pair("the id", prop.ID, m.ID)
	}
	if m.ShardKey != "" {
		w.pair("the shard key", prop.ShardKey, m.ShardKey)
	}
	if m.NoWait {
		w.buf = append(w.buf, prop.Wait+"\x01false\x02"...)
	}
	if !m.DeliverAt.IsZero() {
		w.deliverAt(m.DeliverAt)
	}
	if len(m.Properties) > 0 {
		w.own(m.Properties)
	}
	if w.err == nil {
		w.err = checkOwnSize(len(w.buf) - w.start + w.skipped)
	}
	if w.err != nil {
		return dst, w.err
	}
	return w.buf, nil
}

func checkOwnSize(size int) error {
	if size > maxOwnProperties {
		return fmt.Errorf("%w: properties take %d bytes, the limit is %d (RocketMQ's %d, less room for the store's own)",
			ErrTooLarge, size, maxOwnProperties, maxProperties)
	}
	return nil
}

// propertyWriter keeps the first error, so that its callers read straight down.
type propertyWriter struct {
	buf     []byte
	start   int
	skipped int // bytes counted but not copied, being over the limit already
	err     error
}

func (w *propertyWriter) pair(what, name, value string) {
	w.buf = append(append(w.buf, name...), nameEnd)
	w.text(what, value, valueEnd)
}

// text checks and appends s, and then end.
func (w *propertyWriter) text(what, s string, end byte) {
	if len(w.buf)-w.start+len(s) > maxProperties {
		w.skipped += len(s) + 1
		return
	}
	for i := range len(s) {
		if c := s[i]; c <= ' ' || c >= utf8.RuneSelf {
			w.checkUnusual(what, s)
			break
		}
	}
	w.buf = append(append(w.buf, s...), end)
}

const aKey = "a key"

func (w *propertyWriter) checkUnusual(what, s string) {
	switch {
	case strings.ContainsAny(s, "\x01\x02"):
		w.refuse(what, s, "holds the byte 0x01 or 0x02, which separate properties")
	case !utf8.ValidString(s):
		w.refuse(what, s, "is not valid UTF-8")
	case what == aKey && strings.Contains(s, " "):
		w.refuse(what, s, "holds a space, which separates keys")
	}
}

func (w *propertyWriter) refuse(what, s, why string) {
	if w.err == nil {
		w.err = fmt.Errorf("%w: %s, %s, %s", ErrInvalid, strings.Clone(what), quote(s), why)
	}
}

func (w *propertyWriter) keys(keys []string) {
	w.buf = append(w.buf, prop.Keys+"\x01"...)
	for _, key := range keys {
		if key == "" {
			w.refuse(aKey, key, "is empty")
		}
		w.text(aKey, key, ' ')
	}
	w.buf[len(w.buf)-1] = valueEnd
}

func (w *propertyWriter) deliverAt(t time.Time) {
	const farthest = 1 << 52 // seconds; any more would overflow milliseconds
	ms := max(-farthest, min(farthest, t.Unix()))*1000 + int64(t.Nanosecond()+999_999)/1_000_000
	w.buf = append(strconv.AppendInt(append(w.buf, prop.DeliverAt+"\x01"...), ms, 10), valueEnd)
}

// own writes the caller's properties. As many as can be sorted without
// allocating come out sorted, so that equal messages give equal bytes.
func (w *propertyWriter) own(properties map[string]string) {
	var room [16][2]string
	if len(properties) > len(room) {
		for name, value := range properties {
			w.ownPair(name, value)
		}
		return
	}
	pairs := room[:0]
	for name, value := range properties {
		pairs = append(pairs, [2]string{name, value})
	}
	slices.SortFunc(pairs, func(a, b [2]string) int { return strings.Compare(a[0], b[0]) })
	for _, pair := range pairs {
		w.ownPair(pair[0], pair[1])
	}
}

func (w *propertyWriter) ownPair(name, value string) {
	const aName = "a property name"
	switch {
	case name == "":
		w.refuse(aName, name, "is empty")
	case prop.Reserved(name):
		w.refuse(aName, name, "is reserved")
	}
	w.text(aName, name, nameEnd)
	clean := w.err == nil
	if w.text("the value", value, valueEnd); clean && w.err != nil {
		w.err = fmt.Errorf("property %s: %w", quote(name), w.err)
	}
}
