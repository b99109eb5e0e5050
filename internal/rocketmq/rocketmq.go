// Package rocketmq reads and writes what a broker keeps besides its records, and
// knows what a broker insists on.
package rocketmq

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/prop"
)

var namePattern = regexp.MustCompile(`^[%|a-zA-Z0-9_-]{1,255}$`)

// IsTopic reports whether a broker could have a topic, or a group, of this name.
func IsTopic(name string) bool { return namePattern.MatchString(name) }

// IsSystemTopic reports whether a broker lists the topic for its own ends.
func IsSystemTopic(name string) bool {
	return slices.Contains([]string{"TBW102", "SELF_TEST_TOPIC", "BenchmarkTest", "OFFSET_MOVED_EVENT", prop.ScheduleTopic}, name) ||
		strings.HasPrefix(strings.ToUpper(name), "RMQ_SYS_") || strings.HasPrefix(name, prop.RetryPrefix)
}

// CheckRecord refuses a broker's record that would be misread.
func CheckRecord(raw codec.Raw) error {
	switch {
	case raw.InnerBatch():
		return unsupported(fmt.Sprintf("inner batches (topic %q, log offset %d)", raw.Topic(), raw.LogOffset()))
	case string(raw.Topic()) == "rmq_sys_wheel_timer":
		return unsupported(fmt.Sprintf("timer messages (log offset %d)", raw.LogOffset()))
	}
	return nil
}

func unsupported(feature string) error {
	return fmt.Errorf("%w: the RocketMQ store uses %s, which millrace does not read", errs.ErrInvalid, feature)
}

// Problems names the topics and groups that a broker would refuse.
func (c Config) Problems() (problems []string) {
	const longestTopic = 127
	for _, topic := range slices.Sorted(maps.Keys(c.Topics)) {
		if !IsTopic(topic) {
			problems = append(problems, fmt.Sprintf("topic %q has a dot", topic))
		} else if len(topic) > longestTopic {
			problems = append(problems, fmt.Sprintf("topic %q is longer than %d bytes", topic, longestTopic))
		}
	}
	groups := map[string]bool{}
	for _, o := range c.Offsets {
		groups[o.Group] = true
	}
	for _, group := range slices.Sorted(maps.Keys(groups)) {
		if !IsTopic(group) {
			problems = append(problems, fmt.Sprintf("group %q has a dot", group))
		}
	}
	return problems
}
