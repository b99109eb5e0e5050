package record

import (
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
	w := propertyWriter{buf: dst, start: len(dst)}
	w.tag(m.Tag)
	w.allButTag(m)
	if err := w.check(); err != nil {
		return dst, err
	}
	return w.buf, nil
}

// propertyWriter keeps the first error, so that its callers read straight down.
type propertyWriter struct {
	buf     []byte
	start   int
	skipped int // bytes counted but not copied, being over the limit already
	err     error
}

func (w *propertyWriter) check() error {
	if w.err == nil && w.size() > maxOwnProperties {
		return w.tooLarge()
	}
	return w.err
}

func (w *propertyWriter) size() int { return len(w.buf) - w.start + w.skipped }

func (w *propertyWriter) tooLarge() error {
	return fmt.Errorf("%w: properties take %d bytes, the limit is %d (RocketMQ's %d, less room for the store's own)",
		errs.ErrTooLarge, w.size(), maxOwnProperties, MaxProperties)
}

func (w *propertyWriter) tag(tag string) {
	if tag != "" {
		w.buf = append(w.buf, prop.Tags+"\x01"...)
		w.text("the tag", tag, ValueEnd)
	}
}

func (w *propertyWriter) allButTag(m *Message) {
	if len(m.Keys) > 0 {
		w.buf = append(w.buf, prop.Keys+"\x01"...)
		for _, key := range m.Keys {
			if key == "" {
				w.refuse(aKey, key, "is empty")
			}
			w.text(aKey, key, ' ')
		}
		w.buf[len(w.buf)-1] = ValueEnd
	}
	if m.ID != "" {
		w.buf = append(w.buf, idName...)
		w.text("the id", m.ID, ValueEnd)
	}
	if m.ShardKey != "" {
		w.buf = append(w.buf, prop.ShardKey+"\x01"...)
		w.text("the shard key", m.ShardKey, ValueEnd)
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
}

// encoded appends properties that are encoded already.
func (w *propertyWriter) encoded(properties []byte) {
	w.buf = append(w.buf, properties...)
	if properties[len(properties)-1] != ValueEnd {
		w.buf = append(w.buf, ValueEnd)
	}
}

// text checks and appends s, and then end.
func (w *propertyWriter) text(what, s string, end byte) {
	if len(w.buf)-w.start+len(s) > MaxProperties {
		w.skipped += len(s) + 1
		return
	}
	if !isGraphicASCII(s) {
		w.checkUnusual(what, s)
	}
	w.buf = append(w.buf, s...)
	w.buf = append(w.buf, end)
}

func isGraphicASCII(s string) bool {
	for i := range len(s) {
		if s[i]-'!' >= utf8.RuneSelf-'!' {
			return false
		}
	}
	return true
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
		w.err = fmt.Errorf("%w: %s, %s, %s", errs.ErrInvalid, strings.Clone(what), Quote(s), why)
	}
}

func (w *propertyWriter) deliverAt(t time.Time) {
	const farthest = 1 << 52 // seconds; any more would overflow milliseconds
	ms := max(-farthest, min(farthest, t.Unix()))*1000 + int64(t.Nanosecond()+999_999)/1_000_000
	w.buf = append(w.buf, prop.DeliverAt+"\x01"...)
	w.buf = strconv.AppendInt(w.buf, ms, 10)
	w.buf = append(w.buf, ValueEnd)
}

// own writes the caller's properties. As many as can be sorted without
// allocating come out sorted, so that equal messages give equal bytes.
func (w *propertyWriter) own(properties map[string]string) {
	var sorted [16]struct{ name, value string }
	if len(properties) > len(sorted) {
		for name, value := range properties {
			w.ownPair(name, value)
		}
		return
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
		w.ownPair(sorted[i].name, sorted[i].value)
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
	w.text(aName, name, NameEnd)
	wasClean := w.err == nil
	w.text("the value", value, ValueEnd)
	if wasClean && w.err != nil {
		w.err = fmt.Errorf("property %s: %w", Quote(name), w.err)
	}
}
