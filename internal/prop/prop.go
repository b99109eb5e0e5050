// Package prop names the properties and topics that RocketMQ and the store
// reserve, and spells the values of the store's own properties.
package prop

import (
	"strconv"
	"strings"
)

// RocketMQ's names.
const (
	Tags       = "TAGS"
	Keys       = "KEYS"
	ID         = "UNIQ_KEY"
	Wait       = "WAIT"
	ShardKey   = "__SHARDINGKEY"
	DelayLevel = "DELAY"
	RealTopic  = "REAL_TOPIC"
	RealQueue  = "REAL_QID"
	RetryTopic = "RETRY_TOPIC"
	OriginID   = "ORIGIN_MESSAGE_ID"
	CRC        = "__CRC32#"
)

// The store's names.
const (
	Seal      = "_mr"
	DeliverAt = "_mr.at"   // Message.DeliverAt, in Unix milliseconds
	Dedup     = "_mr.id"   // present if the id takes part in deduplication
	Target    = "_mr.to"   // of a pending message: a Place whose N is the due time
	Retry     = "_mr.from" // of a retry: the Place of the message that failed
	Dead      = "_mr.dead" // of a dead letter: the Place of the message that failed
	Reason    = "_mr.why"  // of a dead letter: the last error
	Hops      = "_mr.hops" // of a dead letter: how many dead letters it has been before, if any
)

// Reserved reports whether name is closed to callers.
func Reserved(name string) bool {
	switch name {
	case Tags, Keys, ID, Wait, ShardKey, DelayLevel, RealTopic, RealQueue, RetryTopic, OriginID, CRC, Seal:
		return true
	}
	return strings.HasPrefix(name, Seal+".")
}

// Place is a queue and a number, which is an offset unless the property says
// otherwise.
type Place struct {
	Topic string
	Queue int
	N     int64
}

// String returns the place as a property value.
func (p Place) String() string {
	b := make([]byte, 0, 64) // on the stack
	b = append(b, p.Topic...)
	b = strconv.AppendInt(append(b, ' '), int64(p.Queue), 10)
	b = strconv.AppendInt(append(b, ' '), p.N, 10)
	return string(b)
}

// ParsePlace is the inverse of Place.String.
func ParsePlace(value string) (p Place, ok bool) {
	topic, rest, _ := strings.Cut(value, " ")
	queue, n, _ := strings.Cut(rest, " ")
	var queueErr, nErr error
	p.Topic = topic
	p.Queue, queueErr = strconv.Atoi(queue)
	p.N, nErr = strconv.ParseInt(n, 10, 64)
	return p, queueErr == nil && nErr == nil && p.Queue >= 0
}
