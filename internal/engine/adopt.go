package engine

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/rocketmq"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// takeoverGroup's cursors say how far a broker's delayed messages and retries
// have been turned into the store's own.
const takeoverGroup = state.System

// refuseUnreadable looks at a broker's directory before anything is written to it.
func (e *Engine) refuseUnreadable() error {
	if _, err := e.fs.List(filepath.Join(e.dir, layout.State)); !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	_, err := rocketmq.ReadConfig(e.fs, e.dir)
	return err
}

// useOldFiles learns, where there was no checkpoint, what the log alone cannot
// tell. A broker's store is adopted by writing all of that to the log.
func (r *replayer) useOldFiles() error {
	e := r.e
	if !r.ours {
		if err := r.findBrokerQueues(); err != nil {
			return err
		}
	}
	if !r.ours || len(r.unread) > 0 {
		for _, q := range e.state.Queues() {
			if err := r.useOldIndex(q); err != nil {
				return err
			}
		}
	}
	if r.ours {
		return nil
	}
	config, err := rocketmq.ReadConfig(e.fs, e.dir)
	if err != nil {
		return err
	}
	e.adoptConfig(config)
	if e.recovery.Adopted = len(e.state.Topics) > 0; !e.recovery.Adopted || e.cfg.Log.ReadOnly {
		return nil
	}
	// The broker's indexes are about to be replaced, so this must be durable first.
	if _, err := e.writeSnapshot(e.ctx); err != nil {
		return err
	}
	return e.log.Sync(e.ctx)
}

// findBrokerQueues adds the queues whose messages have all expired.
func (r *replayer) findBrokerQueues() error {
	e, root := r.e, filepath.Join(r.e.dir, layout.ConsumeQueue)
	topics, err := vfs.ListIfExists(e.fs, root)
	if err != nil {
		return err
	}
	for _, topic := range topics {
		if !topic.IsDir || !rocketmq.IsTopic(topic.Name) {
			continue
		}
		queues, err := e.fs.List(filepath.Join(root, topic.Name))
		if err != nil {
			return err
		}
		for _, queue := range queues {
			id, notID := strconv.ParseUint(queue.Name, 10, 16)
			if notID != nil || !queue.IsDir {
				continue
			}
			dir := filepath.Join(root, topic.Name, queue.Name)
			files, err := vfs.ListOffsets(e.fs, dir)
			if err != nil {
				return err
			}
			if len(files) > 0 {
				e.state.Grow(topic.Name, int(id)+1, e.log.End())
				if size, err := e.fs.Size(vfs.OffsetPath(dir, files[0])); err != nil {
					return err
				} else if validIndexFileSize(size) {
					e.indexFileSize = size
				}
			}
		}
	}
	return nil
}

// useOldIndex moves a queue's end past the messages that its old index places in
// parts of the log that cannot be read, so that their offsets are not used again.
func (r *replayer) useOldIndex(q *state.Queue) error {
	index, err := consumequeue.Open(r.e.indexDir(q), nil)
	if errors.Is(err, errs.ErrCorrupt) {
		return nil // it was only a hint
	} else if err != nil {
		return err
	}
	logFirst := r.e.log.Status().First
	first, next := index.Bounds()
	if q.Next == 0 && !r.ours && next <= state.MaxOffset {
		q.Next = first
		q.First.Store(first)
	}
	if q.Next < first || q.Next > next {
		return nil
	}
	for entry, err := range index.Range(q.Next) {
		expired := entry.LogOffset < logFirst && q.First.Load() == q.Next && !r.ours
		if err != nil || !expired && (entry.LogOffset < q.Topic.Born || !r.unread.Contains(entry.LogOffset)) {
			return err
		}
		if q.Next++; expired {
			q.First.Store(q.Next)
		}
	}
	return nil
}

func (e *Engine) adoptConfig(config rocketmq.Config) {
	s := e.state
	for name, queues := range config.Topics {
		if !rocketmq.IsSystemTopic(name) {
			s.Grow(name, min(queues, state.MaxQueues), e.log.End())
		}
	}
	commit := func(group string, q *state.Queue, next int64) {
		// A broker that crashed may have offsets past what its log kept.
		(&state.Commit{Group: group, Queue: q.Ref(), Next: min(max(next, q.First.Load()), q.Next)}).Apply(s, 0)
	}
	for _, q := range s.Queues() {
		if q.Topic.Name == prop.ScheduleTopic {
			commit(takeoverGroup, q, config.DelayOffsets[q.ID+1])
		} else if strings.HasPrefix(q.Topic.Name, prop.RetryPrefix) {
			commit(takeoverGroup, q, 0)
		}
	}
	for _, o := range config.Offsets {
		switch q := s.Queue(o.Topic, o.Queue); {
		case q == nil:
		case o.Topic == prop.RetryPrefix+o.Group:
			commit(takeoverGroup, q, o.Next)
		default:
			commit(o.Group, q, o.Next)
		}
	}
}

// takeOver turns a broker's undelivered delayed messages and retries into pending
// records. Each copy moves the cursor in the same append, so it is made once.
func (e *Engine) takeOver() error {
	if e.takenOver {
		return nil
	}
	type backlog struct {
		q *state.Queue
		state.Range
	}
	var work []backlog
	e.mu.Lock()
	for topic, groups := range e.state.Subscriptions {
		for id, cursor := range groups[takeoverGroup] {
			if q := e.state.Queue(topic, id); q != nil {
				work = append(work, backlog{q, state.Range{From: max(cursor.Next, q.First.Load()), To: q.Next}})
			}
		}
	}
	e.mu.Unlock()
	for _, w := range work {
		for offset := w.From; offset < w.To; offset++ {
			if err := e.takeOverOne(w.q, offset); err != nil {
				return err
			}
		}
	}
	e.takenOver = true
	return e.log.Sync(e.ctx)
}

func (e *Engine) takeOverOne(q *state.Queue, offset int64) error {
	raw, err := e.rawAt(q, offset)
	if errors.Is(err, errs.ErrCorrupt) {
		e.cfg.Logger.Error("a broker's delayed message or retry is damaged, and cannot be delivered", "error", err)
		return nil
	} else if err != nil {
		return err
	}
	properties := raw.Properties()
	topic, queue, due := q.Topic.Name, 0, raw.StoredAt()
	if topic == prop.ScheduleTopic {
		topic, due = string(properties.Get(prop.RealTopic)), consumequeue.EntryFor(raw).TagsCode
		if id, err := strconv.ParseUint(string(properties.Get(prop.RealQueue)), 10, 16); err == nil {
			queue = int(id)
		}
	}
	group, isRetry := strings.CutPrefix(topic, prop.RetryPrefix)
	origin := string(properties.Get(prop.RetryTopic))
	var f codec.Fields
	switch {
	case isRetry && rocketmq.IsTopic(origin):
		owner := state.Owner{Group: group, Topic: origin}
		if err = e.ensureTopic(e.ctx, origin, 1); err == nil {
			_, err = e.retryTopic(e.ctx, owner)
		}
		if f, queue = fieldsToCopy(raw, owner.RetryTopic(), prop.Retry), 0; properties.Get(prop.Retry) == nil {
			f.Properties = f.Properties.Append(prop.Retry, prop.Place{Topic: origin, N: -1}.String())
		}
	case q.Topic.Name == prop.ScheduleTopic && rocketmq.IsTopic(topic):
		f, err = fieldsToCopy(raw, topic), e.ensureTopic(e.ctx, topic, queue+1)
	default:
		return nil // an ordinary message, which stays where it is
	}
	if err != nil {
		return err
	}
	d := e.Draft()
	defer d.Release()
	if _, err := d.addPending(&f, queue, due, nil); err != nil {
		return err
	}
	return d.commitWith(e.ctx, &state.Commit{Group: takeoverGroup, Queue: q.Ref(), Next: offset + 1}, nil)
}
