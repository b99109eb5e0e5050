package migrate

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/catalog"
	"github.com/millrace/millrace/internal/delivery"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/reader"
	"github.com/millrace/millrace/internal/rocketmq"
	"github.com/millrace/millrace/internal/state"
)

// Takeover turns a broker's undelivered delayed messages and retries into pending records.
// Each copy moves a cursor of state.TakeoverGroup in the same append, so it is made once.
type Takeover struct {
	j               *journal.Journal
	records         *reader.Records
	topics          *catalog.Catalog
	office          *delivery.Office
	done, previewed atomic.Bool
}

// NewTakeover returns that of a store, which may have nothing to do.
func NewTakeover(j *journal.Journal, records *reader.Records, topics *catalog.Catalog, office *delivery.Office) *Takeover {
	return &Takeover{j: j, records: records, topics: topics, office: office}
}

// backlog is a queue's offsets that are yet to be taken over.
type backlog struct {
	q *state.Queue
	state.Range
}

// Run does what is left. One goroutine calls it at a time.
func (t *Takeover) Run() error {
	if t.done.Load() {
		return nil
	}
	if err := t.each(t.take); err != nil {
		return err
	}
	t.done.Store(true)
	return t.j.Log.Sync(t.j.Ctx)
}

// Preview is Run for a read-only store. The broker's records themselves stand as pending, in memory.
func (t *Takeover) Preview() error {
	defer t.done.Store(true)
	return t.each(func(q *state.Queue, raw codec.Raw, to route) error {
		t.previewed.Store(true)
		t.j.View(func(s *state.State) {
			define := func(op state.DefineTopic) {
				if had := s.Topics[op.Name]; had == nil || len(had.Queues) < op.Queues {
					op.Apply(s, 0)
				}
			}
			define(state.DefineTopic{Name: cmp.Or(to.owner.Topic, to.Topic), Queues: to.Queue + 1})
			if to.isRetry() {
				define(state.DefineTopic{Name: to.Topic, Queues: 1, Owner: to.owner})
			}
			s.Schedule.Add(state.Key{Due: to.N, LogOffset: raw.LogOffset()}, to.Topic, state.HashID(raw.Properties().Get(prop.ID)))
			taken(q, raw).Apply(s, 0)
		})
		return nil
	})
}

// Become follows Follower.Become.
func (t *Takeover) Become(later *Takeover) { t.previewed.Store(later.previewed.Load()) }

// CheckDone returns ErrFull while the disk has had no room for all of it.
func (t *Takeover) CheckDone() error {
	if !t.done.Load() {
		return fmt.Errorf("%w: the broker's delayed messages and retries are yet to be taken over", errs.ErrFull)
	}
	return nil
}

// Previewed reports whether the state has pending messages that the log lacks.
func (t *Takeover) Previewed() bool { return t.previewed.Load() }

func taken(q *state.Queue, raw codec.Raw) *state.Ack {
	return &state.Ack{Group: state.TakeoverGroup, Queue: q.Ref(), Done: state.Ranges{{To: raw.QueueOffset() + 1}}}
}

// each calls visit for the records that are yet to be taken over.
func (t *Takeover) each(visit func(*state.Queue, codec.Raw, route) error) error {
	for _, b := range t.backlogs() {
		for offset := b.From; offset < b.To; offset++ {
			raw, err := t.records.RawAt(b.q, offset)
			if errors.Is(err, errs.ErrCorrupt) {
				t.j.Logger.Error("a broker's delayed message or retry is damaged, and cannot be delivered", "error", err)
				continue
			}
			if err != nil {
				return err
			}
			if to, routed := routeOf(raw); routed {
				if err := visit(b.q, raw, to); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (t *Takeover) backlogs() (all []backlog) {
	t.j.Walk(func(s *state.State, spend func(int)) {
		for topic := range s.TopicsOf(state.TakeoverGroup) {
			for id, cursor := range s.Subscriptions[topic][state.TakeoverGroup] {
				q := s.Queue(topic, id)
				if q == nil {
					continue
				}
				for _, r := range cursor.Done.Missing(state.Range{From: max(cursor.Next, q.First.Load()), To: q.Next}) {
					all = append(all, backlog{q, r})
				}
			}
			spend(1)
		}
	})
	return all
}

func (t *Takeover) take(q *state.Queue, raw codec.Raw, to route) error {
	err := t.topics.Ensure(t.j.Ctx, cmp.Or(to.owner.Topic, to.Topic), to.Queue+1)
	if err == nil && to.isRetry() {
		_, err = t.office.RetryTopic(t.j.Ctx, to.owner)
	}
	if err != nil {
		return err
	}
	d := t.j.Draft()
	defer d.Release()
	d.Exempt()
	fields := to.fields(raw)
	if err := d.AddPending(&fields, to.Queue, to.N, nil); err != nil {
		return err
	}
	return d.CommitWith(t.j.Ctx, taken(q, raw), nil)
}

// route is where a broker would have delivered a record, in our terms. Its number is the due time.
type route struct {
	prop.Place
	owner state.Owner // of a retry
}

func (r route) isRetry() bool { return r.owner != state.Owner{} }

// routeOf reports false for an ordinary message, which stays where it is.
func routeOf(raw codec.Raw) (r route, routed bool) {
	p := raw.Properties()
	r.Topic, r.N = string(p.Get(prop.RealTopic)), consumequeue.EntryFor(raw).TagsCode
	if id, err := strconv.ParseUint(string(p.Get(prop.RealQueue)), 10, 16); err == nil {
		r.Queue = int(id)
	}
	delayed := true
	switch topic := string(raw.Topic()); topic {
	case prop.ScheduleTopic:
	case prop.TimerTopic:
		r.N = rocketmq.TimerDue(raw)
	default:
		r.Place, delayed = prop.Place{Topic: topic, N: raw.StoredAt()}, false
	}
	group, isRetry := strings.CutPrefix(r.Topic, prop.RetryPrefix)
	if from := string(p.Get(prop.RetryTopic)); isRetry && rocketmq.IsTopic(from) {
		r.owner = state.Owner{Group: group, Topic: from}
		r.Topic, r.Queue = r.owner.RetryTopic(), 0
		return r, true
	}
	return r, delayed && rocketmq.IsTopic(r.Topic) && !strings.HasPrefix(r.Topic, prop.PopLogPrefix)
}

// fields returns those of the pending copy.
func (r route) fields(raw codec.Raw) codec.Fields {
	f := journal.FieldsToCopy(raw, r.Topic)
	if string(raw.Topic()) == prop.TimerTopic { // or a broker would hold an export of it back again
		f.Properties = journal.Without(f.Properties, func(name string) bool { return strings.HasPrefix(name, rocketmq.TimerPrefix) })
	}
	if r.isRetry() {
		from := cmp.Or(string(raw.Properties().Get(prop.Retry)), prop.Place{Topic: r.owner.Topic, N: -1}.String())
		f.Properties = f.Properties.Append(prop.Retry, from)
	}
	return f
}
