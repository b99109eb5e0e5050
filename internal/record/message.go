package record

import (
	"fmt"
	"strconv"
	"time"
	"unicode/utf16"

	"github.com/millrace/millrace/internal/errs"
)

// Message is codec.Message, which this package cannot import. A pointer to one
// converts to a pointer to the other, so the compiler keeps them alike.
type Message struct {
	Topic      string
	Body       []byte
	Tag        string
	Keys       []string
	Properties map[string]string
	Flag       int32
	ID         string
	ShardKey   string
	DeliverAt  time.Time
	NoWait     bool
}

// The longest topics, by the record's magic number.
const (
	MaxTopicV1 = 127
	MaxTopicV2 = 255
)

var topicBytes = func() (allowed [256]bool) {
	for _, c := range []byte("%|_-.0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ") {
		allowed[c] = true
	}
	return allowed
}()

// WellSpelled reports whether a topic has only the allowed bytes.
func WellSpelled[S string | []byte](topic S) bool {
	for i := range len(topic) {
		if !topicBytes[topic[i]] {
			return false
		}
	}
	return len(topic) > 0 && topic[0] != '.' && topic[len(topic)-1] != '.'
}

// CheckTopic returns ErrInvalid, with the rule, unless a message may have this
// topic.
func CheckTopic(topic string) error {
	switch {
	case len(topic) > MaxTopicV1:
		return fmt.Errorf("%w: topic %s has %d bytes, the limit is %d", errs.ErrInvalid, Quote(topic), len(topic), MaxTopicV1)
	case !WellSpelled(topic):
		return fmt.Errorf("%w: topic %s must be one or more letters, digits and \"%%|_-\", with dots only inside", errs.ErrInvalid, Quote(topic))
	}
	return nil
}

// Quote shortens s for an error message. It copies, so the caller's message
// does not escape to the heap for the sake of an error that rarely happens.
func Quote(s string) string {
	const most = 64
	if len(s) > most {
		return strconv.Quote(s[:most]) + "..."
	}
	return strconv.Quote(s)
}

// TagsCode is Java's String.hashCode, sign-extended.
func TagsCode(tag string) int64 {
	var h int32
	for _, r := range tag {
		if r >= 0x10000 {
			var high rune
			high, r = utf16.EncodeRune(r)
			h = 31*h + high
		}
		h = 31*h + r
	}
	return int64(h)
}
