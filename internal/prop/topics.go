package prop

import "time"

// RocketMQ's own topics.
const (
	ScheduleTopic    = "SCHEDULE_TOPIC_XXXX"
	RetryPrefix      = "%RETRY%"
	DeadLetterPrefix = "%DLQ%"
)

// DelayLevels are RocketMQ's delays, by queue of ScheduleTopic. Level n is in
// queue n-1.
var DelayLevels = [...]time.Duration{
	time.Second, 5 * time.Second, 10 * time.Second, 30 * time.Second,
	time.Minute, 2 * time.Minute, 3 * time.Minute, 4 * time.Minute, 5 * time.Minute,
	6 * time.Minute, 7 * time.Minute, 8 * time.Minute, 9 * time.Minute, 10 * time.Minute,
	20 * time.Minute, 30 * time.Minute, time.Hour, 2 * time.Hour,
}
