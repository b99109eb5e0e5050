package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/progress"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/rocketmq"
	"github.com/millrace/millrace/internal/site"
	"github.com/millrace/millrace/internal/state"
)

// Export writes a directory that a RocketMQ broker loads. No segment may be removed meanwhile.
func Export(ctx context.Context, j *journal.Journal, dir string) error {
	capture := j.Captor.Capture()
	pending := capture.Pending()
	for i := range pending {
		if pending[i].Due == state.Never { // it is overdue, if it can be read at all
			pending[i].Due = 0
		}
	}
	x := exporter{site: j.Site, state: state.New(j.SegmentSize), now: time.Now().UnixMilli()}
	if err := errors.Join(x.state.Restore(capture.Snapshot()), j.Log.Wait(ctx, capture.End)); err != nil {
		return err
	}
	config := x.config(pending)
	// The first pass only looks for what a broker could not take.
	x.total = 2 * j.LogBytes()
	meter := progress.Start(ctx, x.total)
	var found inspection
	if err := x.run(&found, meter, capture.End, pending); err != nil {
		return err
	}
	if err := x.check(config, pending, found.problems); err != nil {
		return err
	}
	x.noteWritten(config)
	var err error
	if config.Others, err = rocketmq.ReadOthers(j.FS, j.Dir); err != nil {
		return err
	}
	w, err := rocketmq.NewWriter(dir)
	if err != nil {
		return err
	}
	if err := cmp.Or(x.run(w, meter, capture.End, pending), meter.At(x.total)); err != nil {
		return errors.Join(err, w.Abandon())
	}
	return w.Finish(config)
}

// sink takes an export's records.
type sink interface {
	StartQueue(topic string, id int, first, next int64) error
	Add(*codec.Fields) error
}

// inspection is a sink that has each kind of problem once for each topic, up to a limit.
type inspection struct{ problems []string }

func (*inspection) StartQueue(string, int, int64, int64) error { return nil }

func (in *inspection) Add(f *codec.Fields) error {
	topic, delayed := string(f.Topic), string(f.Topic) == prop.ScheduleTopic
	what := rocketmq.Problem(f, delayed)
	if what == "" || len(f.Body) == 0 && !delayed && prop.IsSystemTopic(topic) { // which no client pulls
		return nil
	}
	if delayed {
		topic = cmp.Or(string(f.Properties.Get(prop.RetryTopic)), string(f.Properties.Get(prop.RealTopic)))
	}
	if problem := fmt.Sprintf("topic %q has %s", topic, what); len(in.problems) <= mostProblems && !slices.Contains(in.problems, problem) {
		in.problems = append(in.problems, problem)
	}
	return nil
}

const mostProblems = 20

func (x *exporter) run(w sink, meter *progress.Meter, end int64, pending []state.Pending) error {
	x.cursors, x.retries = nil, nil
	if err := x.messages(w, meter, end); err != nil {
		return err
	}
	for _, p := range pending {
		if err := errors.Join(meter.At(x.done), x.delay(w, p.LogOffset, p.Due)); err != nil {
			return err
		}
	}
	return nil
}

type exporter struct {
	site        *site.Site
	state       *state.State // a copy of its own, so that it can take its time
	now         int64
	done, total int64 // bytes, as progress goes

	cursors []*cursor
	find    index.ByQueue[cursor]
	retries []int64 // the log offsets of those that have come due
}

// cursor is the offset that a queue is to export next.
type cursor struct {
	q       *state.Queue
	next    int64
	written bool // it has messages that were put here
}

// noteWritten follows a pass.
func (x *exporter) noteWritten(config rocketmq.Config) {
	for _, c := range x.cursors {
		if t, listed := config.Topics[c.q.Topic.Name]; listed && c.written {
			t.Readable = c.q.ID + 1
			config.Topics[c.q.Topic.Name] = t
		}
	}
}

// exported reports whether a topic goes as it is. A broker's delayed messages have
// all become pending ones.
func (x *exporter) exported(t *state.Topic) bool { return !state.Hidden(t.Name) && !x.holdsDelays(t) }

func (x *exporter) holdsDelays(t *state.Topic) bool {
	return t.Name == prop.ScheduleTopic || t.Name == prop.TimerTopic && x.site.IsBrokers(t)
}

func (x *exporter) config(pending []state.Pending) rocketmq.Config {
	config := rocketmq.Config{Topics: map[string]rocketmq.Topic{}}
	for _, t := range x.state.SortedTopics() {
		if retries := prop.RetryPrefix + t.Owner.Group; t.Owner.Group != "" && x.hasRetries(t, pending) && x.state.Topics[retries] == nil {
			config.Topics[retries] = rocketmq.Topic{Queues: 1}
			config.Offsets = append(config.Offsets, rocketmq.Offset{Topic: retries, Group: t.Owner.Group})
		}
		if !x.exported(t) {
			continue
		}
		config.Topics[t.Name] = rocketmq.Topic{Queues: len(t.Queues), Entry: t.Heritage.Config}
		for group, sub := range x.state.Subscriptions[t.Name] {
			if group == state.TakeoverGroup {
				group = strings.TrimPrefix(t.Name, prop.RetryPrefix)
			}
			// With no offset, a broker's consumer would start at the newest.
			for _, q := range t.Queues {
				next := max(sub[q.ID].Position(q), q.Oldest())
				next -= q.Gaps().Count(state.Range{From: q.Oldest(), To: next}) // a broker's queue has none
				config.Offsets = append(config.Offsets, rocketmq.Offset{Topic: t.Name, Group: group, Queue: q.ID, Next: next})
			}
		}
	}
	return config
}

func (x *exporter) hasRetries(t *state.Topic, pending []state.Pending) bool {
	return lagOf(x.state, t) > 0 || slices.ContainsFunc(pending, func(p state.Pending) bool { return p.Topic == t.Name })
}

// lagOf returns how far the owner of a retry topic is from its end.
func lagOf(s *state.State, t *state.Topic) int64 {
	q := t.Queues[0]
	return q.Next - s.Subscriptions[t.Name][t.Owner.Group][0].Position(q)
}

// check names all that a broker could not take.
func (x *exporter) check(config rocketmq.Config, pending []state.Pending, ofRecords []string) error {
	problems := append(config.Problems(), ofRecords...)
	for _, q := range x.state.Queues() {
		if t := q.Topic; q.ID == 0 && prop.IsSystemTopic(t.Name) && !strings.HasPrefix(t.Name, prop.RetryPrefix) && !x.site.IsBrokers(t) {
			problems = append(problems, fmt.Sprintf("topic %q has the name of a broker's own", t.Name))
		}
		if q.Topic.Name == prop.HalfTopic && q.Gaps().Count(state.Range{From: q.Oldest(), To: q.Next}) > 0 {
			problems = append(problems, fmt.Sprintf("topic %q has gaps, and a broker knows its transactions by their offsets", prop.HalfTopic))
		}
		lost := slices.IndexFunc(q.Lost, func(r state.Range) bool { return q.Gaps().Skip(r.From) < r.To })
		if x.exported(q.Topic) && lost >= 0 {
			problems = append(problems, fmt.Sprintf("%s/%d has lost offset %d, and a broker's queue has no gaps", q.Topic.Name, q.ID, q.Lost[lost].From))
		}
	}
	tooFar := slices.IndexFunc(pending, func(p state.Pending) bool { return x.level(p.Due) < 0 })
	if tooFar >= 0 {
		p := pending[tooFar]
		topic := p.Topic
		if owner := x.state.Topics[topic].Owner; owner.Topic != "" {
			topic = owner.Topic
		}
		problems = append(problems, fmt.Sprintf("%d delayed messages or retries are due in more than two hours, the first for topic %q at %v",
			len(pending)-tooFar, topic, time.UnixMilli(p.Due).UTC()))
	}
	if len(problems) == 0 {
		return nil
	}
	if len(problems) > mostProblems {
		problems = append(problems[:mostProblems], "and more")
	}
	return fmt.Errorf("%w: cannot export to RocketMQ: %s", errs.ErrInvalid, strings.Join(problems, "; "))
}

// level returns the index of the shortest delay that is not early, or -1.
func (x *exporter) level(due int64) int {
	return slices.IndexFunc(prop.DelayLevels[:], func(d time.Duration) bool { return x.now+d.Milliseconds() >= due })
}

func (x *exporter) messages(w sink, meter *progress.Meter, end int64) error {
	if err := x.startQueues(w); err != nil {
		return err
	}
	var damage error
	for raw, err := range x.site.Log.Scan(0, end) {
		if _, ok := errors.AsType[*commitlog.CorruptError](err); ok {
			damage = err
			continue
		}
		x.done = min(x.done+int64(len(raw.Bytes())), x.total)
		if err := errors.Join(err, meter.At(x.done)); err != nil {
			return err
		}
		if err := x.message(w, raw); err != nil {
			return err
		}
	}
	for _, c := range x.cursors {
		if c.next < c.q.Next && damage == nil && x.site.Backstage.ChangedBelow() > 0 {
			return fmt.Errorf("%w: the writer has dropped %s/%d offset %d since this read-only store was opened", errs.ErrOutOfRange, c.q.Topic.Name, c.q.ID, c.next)
		}
		if c.next < c.q.Next {
			return fmt.Errorf("%s/%d offset %d cannot be read: %w", c.q.Topic.Name, c.q.ID, c.next, errors.Join(errs.ErrCorrupt, damage))
		}
	}
	for _, logOffset := range x.retries {
		if err := x.delay(w, logOffset, x.now); err != nil {
			return err
		}
	}
	return nil
}

func (x *exporter) startQueues(w sink) error {
	x.find = index.ByQueue[cursor]{}
	for _, q := range x.state.Queues() {
		if x.holdsDelays(q.Topic) {
			continue
		}
		c := &cursor{q: q, next: q.Gaps().SkipWith(q.Lost, q.First.Load())}
		x.cursors = append(x.cursors, c)
		x.find.Set(q, c)
		if !x.exported(q.Topic) {
			continue
		}
		if err := w.StartQueue(q.Topic.Name, q.ID, c.next, q.Next); err != nil {
			return err
		}
	}
	return nil
}

func (x *exporter) message(w sink, raw codec.Raw) error {
	c := x.find.Of(raw)
	if c == nil || raw.LogOffset() < c.q.Born || raw.QueueOffset() != c.next {
		return nil
	}
	c.next = c.q.Gaps().SkipWith(c.q.Lost, c.next+1)
	c.written = c.written || raw.Sealed()
	t := c.q.Topic
	if !x.exported(t) {
		done := x.state.Subscriptions[t.Name][t.Owner.Group][0]
		if done == nil || !done.Finished(raw.QueueOffset()) {
			x.retries = append(x.retries, raw.LogOffset())
		}
		return nil
	}
	f := journal.FieldsToCopy(raw, t.Name, prop.RetryTopic)
	if !raw.Sealed() { // a broker's own goes back as it came, an open transaction's route included
		f = raw.Fields()
		f.Properties = journal.Without(f.Properties, isStale)
	}
	if from, ok := prop.ParsePlace(string(raw.Properties().Get(prop.Dead))); ok && f.Properties.Get(prop.RetryTopic) == nil {
		why := string(raw.Properties().Get(prop.Reason))
		f.Properties = f.Properties.Append(prop.RetryTopic, from.Topic).Append(prop.Reason, why)
	}
	return w.Add(&f)
}

// isStale reports whether a property would be wrong in an export. Ours may have come back from an earlier one.
func isStale(name string) bool {
	return slices.Contains([]string{prop.CRC, prop.Retry, prop.Dead, prop.Target, prop.Hops}, name)
}

// delay exports a pending message, or a retry that has come due, as a broker's
// delayed message.
func (x *exporter) delay(w sink, logOffset, due int64) error {
	raw, err := x.site.Log.Read(logOffset)
	if err != nil {
		return err
	}
	to, pending := journal.TargetOf(raw)
	if !pending {
		to.Topic = string(raw.Topic())
	}
	f, level := journal.FieldsToCopy(raw, prop.ScheduleTopic), x.level(due)
	if route, routed := routeOf(raw); routed && !raw.Sealed() { // in a read-only look at a broker's store
		to, f = route.Place, route.fields(raw)
		f.Topic, f.Magic, f.Properties = []byte(prop.ScheduleTopic), codec.MagicV1, journal.Without(f.Properties, isStale)
	}
	if owner := x.state.Topics[to.Topic].Owner; owner.Group != "" {
		to = prop.Place{Topic: prop.RetryPrefix + owner.Group}
		f.Properties = f.Properties.Append(prop.RetryTopic, owner.Topic)
	}
	f.Properties = f.Properties.Append(prop.DelayLevel, strconv.Itoa(level+1)).
		Append(prop.RealTopic, to.Topic).Append(prop.RealQueue, strconv.Itoa(to.Queue))
	f.QueueID, f.StoredAt = int32(level), x.now
	return w.Add(&f)
}
