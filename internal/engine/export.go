package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/millrace/millrace/commitlog"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/progress"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/rocketmq"
	"github.com/millrace/millrace/internal/state"
)

// Export writes a directory that a RocketMQ broker loads.
func (e *Engine) Export(ctx context.Context, dir string) error {
	return e.whileHeld(ctx, func(ctx context.Context) error {
		// A copy of the state of its own lets the export take its time.
		e.mu.Lock()
		snapshot, pending, end := e.image().Snapshot(), e.image().Pending(), e.log.End()
		e.mu.Unlock()
		x := exporter{e: e, state: state.New(e.segmentSize), now: time.Now().UnixMilli()}
		if err := errors.Join(x.state.Restore(snapshot), e.log.Wait(ctx, end)); err != nil {
			return err
		}
		config := x.config(pending)
		if err := x.check(config, pending); err != nil {
			return err
		}
		w, err := rocketmq.NewWriter(dir)
		if err != nil {
			return err
		}
		if err = x.messages(ctx, w, end); err == nil {
			err = x.delays(ctx, w, pending)
		}
		if err != nil {
			return errors.Join(err, w.Abandon())
		}
		return w.Finish(config)
	})
}

type exporter struct {
	e     *Engine
	state *state.State
	now   int64
}

// exported reports whether a topic goes as it is. A broker's delayed messages have
// all become pending ones.
func exported(t *state.Topic) bool { return !state.Hidden(t.Name) && t.Name != prop.ScheduleTopic }

func (x *exporter) config(pending []state.Pending) rocketmq.Config {
	config := rocketmq.Config{Topics: map[string]int{}}
	for _, t := range x.state.SortedTopics() {
		if retries := prop.RetryPrefix + t.Owner.Group; t.Owner.Group != "" && x.hasRetries(t, pending) && x.state.Topics[retries] == nil {
			config.Topics[retries] = 1
			config.Offsets = append(config.Offsets, rocketmq.Offset{Topic: retries, Group: t.Owner.Group})
		}
		if !exported(t) {
			continue
		}
		config.Topics[t.Name] = len(t.Queues)
		for group, sub := range x.state.Subscriptions[t.Name] {
			if group == takeoverGroup {
				group = strings.TrimPrefix(t.Name, prop.RetryPrefix)
			}
			// With no offset, a broker's consumer would start at the newest.
			for _, q := range t.Queues {
				config.Offsets = append(config.Offsets, rocketmq.Offset{Topic: t.Name, Group: group, Queue: q.ID, Next: max(sub[q.ID].Position(q), q.First.Load())})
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
func (x *exporter) check(config rocketmq.Config, pending []state.Pending) error {
	problems := config.Problems()
	for _, q := range x.state.Queues() {
		if exported(q.Topic) && len(q.Lost) > 0 {
			problems = append(problems, fmt.Sprintf("%s/%d has lost offset %d, and a broker's queue has no gaps", q.Topic.Name, q.ID, q.Lost[0].From))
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
	const most = 20
	if len(problems) > most {
		problems = append(problems[:most], fmt.Sprintf("and %d more", len(problems)-most))
	}
	return fmt.Errorf("%w: cannot export to RocketMQ: %s", errs.ErrInvalid, strings.Join(problems, "; "))
}

// level returns the index of the shortest delay that is not early, or -1.
func (x *exporter) level(due int64) int {
	return slices.IndexFunc(prop.DelayLevels[:], func(d time.Duration) bool { return x.now+d.Milliseconds() >= due })
}

func (x *exporter) messages(ctx context.Context, w *rocketmq.Writer, end int64) error {
	type cursor struct {
		q    *state.Queue
		next int64
	}
	find, cursors := byQueue[cursor]{}, []*cursor(nil)
	for _, q := range x.state.Queues() {
		if q.Topic.Name == prop.ScheduleTopic {
			continue
		}
		cursors = append(cursors, &cursor{q, q.First.Load()})
		if find.set(q, cursors[len(cursors)-1]); exported(q.Topic) {
			if err := w.StartQueue(q.Topic.Name, q.ID, q.First.Load(), q.Next); err != nil {
				return err
			}
		}
	}
	var damage error
	var retries []int64
	total, done := x.e.logBytes(), int64(0)
	meter := progress.Start(ctx, total)
	for raw, err := range x.e.log.Scan(0, end) {
		if _, ok := errors.AsType[*commitlog.CorruptError](err); ok {
			damage = err
			continue
		}
		done += int64(len(raw.Bytes()))
		if err = errors.Join(err, meter.At(done)); err != nil {
			return err
		}
		c := find.of(raw)
		if c == nil || raw.LogOffset() < c.q.Born || raw.QueueOffset() != c.next {
			continue
		}
		c.next = c.q.Lost.Skip(c.next + 1)
		if t := c.q.Topic; exported(t) {
			f := fieldsToCopy(raw, t.Name, prop.Dead, prop.Reason, prop.RetryTopic)
			if from, ok := prop.ParsePlace(string(f.Properties.Get(prop.Dead))); ok {
				f.Properties = f.Properties.Append(prop.RetryTopic, from.Topic)
			}
			if err := w.Add(&f); err != nil {
				return err
			}
		} else if done := x.state.Subscriptions[t.Name][t.Owner.Group][0]; done == nil || !done.Finished(raw.QueueOffset()) {
			retries = append(retries, raw.LogOffset())
		}
	}
	for _, c := range cursors {
		if c.next < c.q.Next {
			return fmt.Errorf("%s/%d offset %d cannot be read: %w", c.q.Topic.Name, c.q.ID, c.next, errors.Join(errs.ErrCorrupt, damage))
		}
	}
	for _, logOffset := range retries {
		if err := x.delay(w, logOffset, x.now); err != nil {
			return err
		}
	}
	return meter.At(total)
}

func (x *exporter) delays(ctx context.Context, w *rocketmq.Writer, pending []state.Pending) error {
	for _, p := range pending {
		if err := errors.Join(ctx.Err(), x.delay(w, p.LogOffset, p.Due)); err != nil {
			return err
		}
	}
	return nil
}

// delay exports a pending message, or a retry that has come due, as a broker's
// delayed message.
func (x *exporter) delay(w *rocketmq.Writer, logOffset, due int64) error {
	raw, err := x.e.log.Read(logOffset)
	if err != nil {
		return err
	}
	to, pending := prop.ParsePlace(string(raw.Properties().Get(prop.Target)))
	if !pending {
		to.Topic = string(raw.Topic())
	}
	f, level := fieldsToCopy(raw, prop.ScheduleTopic, prop.Retry), x.level(due)
	if owner := x.state.Topics[to.Topic].Owner; owner.Group != "" {
		to = prop.Place{Topic: prop.RetryPrefix + owner.Group}
		f.Properties = f.Properties.Append(prop.RetryTopic, owner.Topic)
	}
	f.Properties = f.Properties.Append(prop.DelayLevel, strconv.Itoa(level+1)).
		Append(prop.RealTopic, to.Topic).Append(prop.RealQueue, strconv.Itoa(to.Queue))
	f.QueueID, f.StoredAt = int32(level), x.now
	return w.Add(&f)
}
