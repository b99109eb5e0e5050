package record

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
)

// A property is a name, NameEnd, a value and ValueEnd.
const (
	NameEnd  = 0x01
	ValueEnd = 0x02
)

const (
	// MaxProperties is the most bytes that a record's properties take.
	MaxProperties = 32767
	// A message's own properties leave room for what the store adds: an id, the
	// seal, and the route of a delay, a retry or a dead letter.
	maxOwnProperties = MaxProperties - 1024
)

// AppendProperties is codec.AppendProperties.
func AppendProperties(dst []byte, m *Message) ([]byte, error) {
	w := propertyWriter{start: len(dst)}
	b := w.allButTag(w.tag(dst, m.Tag), m)
	if err := w.check(b); err != nil {
		return dst, err
	}
	return b, nil
}

// propertyWriter keeps the first error, so that its callers read straight down. Its
// methods append to b, which in a field would cost a write barrier each time.
type propertyWriter struct {
	start   int // of the properties in b
	skipped int // bytes counted but not copied, being over the limit already
	err     error
	names   *[]string // the sorted names that the last properties had, or nil
}

func (w *propertyWriter) check(b []byte) error {
	if size := len(b) - w.start + w.skipped; size > maxOwnProperties && w.err == nil {
		return tooLarge(size)
	}
	return w.err
}

func tooLarge(size int) error {
	return fmt.Errorf("%w: properties take %d bytes, the limit is %d (RocketMQ's %d, less room for the store's own)",
		errs.ErrTooLarge, size, maxOwnProperties, MaxProperties)
}

func (w *propertyWriter) tag(b []byte, tag string) []byte {
	if tag == "" {
		return b
	}
	return w.text(append(b, prop.Tags+"\x01"...), "the tag", tag, ValueEnd)
}

func (w *propertyWriter) allButTag(b []byte, m *Message) []byte {
	if len(m.Keys) > 0 {
		b = append(b, prop.Keys+"\x01"...)
		for _, key := range m.Keys {
			if key == "" {
				w.refuse(aKey, key, "is empty")
			}
			b = w.text(b, aKey, key, ' ')
		}
		b[len(b)-1] = ValueEnd
	}
	if m.ID != "" {
		b = w.text(append(b, idName...), "the id", m.ID, ValueEnd)
	}
	if m.ShardKey != "" {
		b = w.text(append(b, prop.ShardKey+"\x01"...), "the shard key", m.ShardKey, ValueEnd)
	}
	if m.NoWait {
		b = append(b, prop.Wait+"\x01false\x02"...)
	}
	if !m.DeliverAt.IsZero() {
		b = appendDeliverAt(b, m.DeliverAt)
	}
	if len(m.Properties) > 0 {
		b = w.own(b, m.Properties)
	}
	return b
}

// appendEncoded appends properties that are encoded already.
func appendEncoded(b, properties []byte) []byte {
	b = append(b, properties...)
	if b[len(b)-1] != ValueEnd {
		b = append(b, ValueEnd)
	}
	return b
}

// text checks and appends s, and then end.
func (w *propertyWriter) text(b []byte, what, s string, end byte) []byte {
	if len(b)-w.start+len(s) > MaxProperties {
		w.skipped += len(s) + 1
		return b
	}
	if !isGraphicASCII(s) {
		w.checkUnusual(what, s)
	}
	return append(append(b, s...), end)
}

// isGraphicASCII reports whether every byte is from '!' to 0x7F, eight at a time.
func isGraphicASCII(s string) bool {
	if len(s) < 8 {
		for i := range len(s) {
			if s[i]-'!' >= utf8.RuneSelf-'!' {
				return false
			}
		}
		return true
	}
	const ones = 0x0101010101010101
	last := binary.LittleEndian.Uint64([]byte(s[len(s)-8:]))
	outside := last | (last - '!'*ones) // a byte that is too low borrows, and so sets its top bit
	for ; len(s) > 8; s = s[8:] {
		word := binary.LittleEndian.Uint64([]byte(s[:8]))
		outside |= word | (word - '!'*ones)
	}
	return outside&(0x80*ones) == 0
}

const aKey = "a key"

func (w *propertyWriter) checkUnusual(what, s string) {
	if fault := textFault(s); fault != "" {
		w.refuse(what, s, fault)
	} else if what == aKey && strings.Contains(s, " ") {
		w.refuse(what, s, "holds a space, which separates keys")
	}
}

// textFault returns why s cannot be in a property, or "".
func textFault(s string) string {
	switch {
	case strings.ContainsAny(s, "\x01\x02"):
		return "holds the byte 0x01 or 0x02, which separate properties"
	case !utf8.ValidString(s):
		return "is not valid UTF-8"
	}
	return ""
}

func (w *propertyWriter) refuse(what, s, why string) {
	if w.err == nil {
		w.err = fmt.Errorf("%w: %s, %s, %s", errs.ErrInvalid, strings.Clone(what), Quote(s), why)
	}
}

// Millis is t.UnixMilli, for times too far off for that as well.
func Millis(t time.Time) int64 {
	const farthest = 1 << 52 // seconds; any more would overflow milliseconds
	return max(-farthest, min(farthest, t.Unix()))*1000 + int64(t.Nanosecond())/1e6
}

// DueAt is Millis, rounded up so that nothing is delivered early.
func DueAt(t time.Time) int64 {
	if t.Nanosecond()%1e6 > 0 {
		return Millis(t) + 1
	}
	return Millis(t)
}

func appendDeliverAt(b []byte, t time.Time) []byte {
	b = append(b, prop.DeliverAt+"\x01"...)
	b = strconv.AppendInt(b, DueAt(t), 10)
	return append(b, ValueEnd)
}

// own writes the caller's properties. As many as can be sorted without
// allocating come out sorted, so that equal messages give equal bytes.
func (w *propertyWriter) own(b []byte, properties map[string]string) []byte {
	if out, ok := w.ownAsBefore(b, properties); ok {
		return out
	}
	var sorted [16]struct{ name, value string }
	if len(properties) > len(sorted) {
		for name, value := range properties {
			b = w.ownPair(b, name, value)
		}
		return b
	}
	n := 0
	for name, value := range properties {
		i := n
		for ; i > 0 && sorted[i-1].name > name; i-- {
			sorted[i] = sorted[i-1]
		}
		sorted[i].name, sorted[i].value = name, value
		n++
	}
	for i := range n {
		b = w.ownPair(b, sorted[i].name, sorted[i].value)
	}
	if w.names != nil && w.check(b) == nil {
		*w.names = (*w.names)[:0]
		for i := range n {
			*w.names = append(*w.names, sorted[i].name)
		}
	}
	return b
}

// ownAsBefore writes properties that have the names of the last ones. Looking those up
// takes half as long as going through the map, sorting and checking.
func (w *propertyWriter) ownAsBefore(b []byte, properties map[string]string) ([]byte, bool) {
	if w.names == nil || len(*w.names) != len(properties) {
		return nil, false
	}
	for _, name := range *w.names {
		value, found := properties[name]
		if !found || len(b)-w.start+len(name)+len(value) >= MaxProperties || !isGraphicASCII(value) && textFault(value) != "" {
			return nil, false
		}
		b = append(append(b, name...), NameEnd)
		b = append(append(b, value...), ValueEnd)
	}
	return b, true
}

func (w *propertyWriter) ownPair(b []byte, name, value string) []byte {
	const aName = "a property name"
	switch {
	case name == "":
		w.refuse(aName, name, "is empty")
	case prop.Reserved(name):
		w.refuse(aName, name, "is reserved")
	}
	b = w.text(b, aName, name, NameEnd)
	wasClean := w.err == nil
	b = w.text(b, "the value", value, ValueEnd)
	if wasClean && w.err != nil {
		w.err = fmt.Errorf("property %s: %w", Quote(name), w.err)
	}
	return b
}
