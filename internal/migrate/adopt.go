// Package migrate owns the moves from and to a RocketMQ broker: reading a broker's store
// as ours (adopt.go) without what it no longer served (deleted.go and delays.go), turning its
// delays and retries into ours (takeover.go), and writing a store that a broker loads (export.go).
// Package rocketmq knows the broker's files.
package migrate

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/recovery"
	"github.com/millrace/millrace/internal/rocketmq"
	"github.com/millrace/millrace/internal/site"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// RefuseUnreadable looks at a broker's directory before anything is written to it.
func RefuseUnreadable(fsys vfs.FS, dir string) error {
	if _, err := fsys.List(filepath.Join(dir, layout.State)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	_, err := rocketmq.ReadConfig(fsys, dir)
	return err
}

// Adopt adds to the state of a broker's log what the broker kept beside it.
func Adopt(s *site.Site, l *recovery.Loaded) error {
	config, err := rocketmq.ReadConfig(s.FS, s.Dir)
	if err != nil {
		return err
	}
	deleted := map[string]bool{}
	for _, t := range l.State.SortedTopics() {
		if err := dropDeleted(s, l, t, config); err != nil {
			return err
		}
		deleted[t.Name] = l.State.Topics[t.Name] == nil
	}
	if err := findQueues(s, l, deleted); err != nil {
		return err
	}
	if err := l.UseOldIndexes(); err != nil {
		return err
	}
	if err := refusePopRetries(l.State, config); err != nil {
		return err
	}
	applyConfig(l.State, config, s.Log.End())
	if err := noteTimers(s, l.State); err != nil {
		return err
	}
	if err := dropOrphans(s, l.State, config); err != nil {
		return err
	}
	if len(l.State.Topics) > 0 && (len(l.Broker) > 0 || config.Topics != nil) {
		l.Report.BadCheckpoints = nil // a broker has none
	}
	l.Report.Adopted = len(l.State.Topics) > 0
	return nil
}

// refusePopRetries looks for the retries of a 5.x broker's pop consumers, which do not say what they are of.
func refusePopRetries(s *state.State, config rocketmq.Config) error {
	for _, o := range config.Offsets {
		q := s.Queue(o.Topic, o.Queue)
		if q != nil && strings.HasPrefix(o.Topic, prop.RetryPrefix+o.Group+"_") && max(o.Next, q.First.Load()) < q.Next {
			return fmt.Errorf("%w: group %q has retries of pop consumers in topic %q; let it finish them on the broker", errs.ErrInvalid, o.Group, o.Topic)
		}
	}
	return nil
}

// findQueues adds the queues whose messages have all expired.
func findQueues(s *site.Site, l *recovery.Loaded, deleted map[string]bool) error {
	topics, err := vfs.ListIfExists(s.FS, filepath.Join(s.Dir, layout.ConsumeQueue))
	if err != nil {
		return err
	}
	for _, topic := range topics {
		if !topic.IsDir || !rocketmq.IsTopic(topic.Name) || deleted[topic.Name] {
			continue
		}
		if err := findQueuesOf(s, l, topic.Name); err != nil {
			return err
		}
	}
	return nil
}

func findQueuesOf(s *site.Site, l *recovery.Loaded, topic string) error {
	topicDir := filepath.Join(s.Dir, layout.ConsumeQueue, topic)
	queues, err := s.FS.List(topicDir)
	if err != nil {
		return err
	}
	for _, queue := range queues {
		id, notID := strconv.ParseUint(queue.Name, 10, 16)
		if notID != nil || !queue.IsDir {
			continue
		}
		dir := filepath.Join(topicDir, queue.Name)
		files, err := vfs.ListOffsets(s.FS, dir)
		if err != nil {
			return err
		}
		if len(files) == 0 {
			continue
		}
		l.State.Grow(topic, int(id)+1, s.Log.End())
		size, err := s.FS.Size(vfs.OffsetPath(dir, files[0]))
		if err != nil {
			return err
		}
		if index.ValidFileSize(size) {
			l.IndexFileSize = size
		}
	}
	return nil
}

func applyConfig(s *state.State, config rocketmq.Config, logEnd int64) {
	for name, t := range config.Topics {
		// The broker's own are of use only if they hold something.
		if s.Topics[name] == nil && (t.System || prop.IsSystemTopic(name)) {
			continue
		}
		if !prop.IsSystemTopic(name) {
			s.Grow(name, min(t.Queues, state.MaxQueues), logEnd)
		}
		if heritage := (state.Heritage{System: t.System, Config: t.Entry}); heritage != (state.Heritage{}) {
			op := state.Inherit{Topic: name, Heritage: heritage}
			op.Apply(s, logEnd)
		}
	}
	commit := func(group string, q *state.Queue, next int64) {
		// A broker that crashed may have offsets past what its log kept.
		op := state.Commit{Group: group, Queue: q.Ref(), Next: min(max(next, q.First.Load()), q.Next)}
		op.Apply(s, logEnd)
	}
	for _, q := range s.Queues() {
		switch {
		case q.Topic.Name == prop.ScheduleTopic:
			commit(state.TakeoverGroup, q, config.DelayOffsets[q.ID+1])
		case strings.HasPrefix(q.Topic.Name, prop.RetryPrefix):
			commit(state.TakeoverGroup, q, 0)
		}
	}
	for _, o := range config.Offsets {
		switch q := s.Queue(o.Topic, o.Queue); {
		case q == nil:
		case o.Topic == prop.RetryPrefix+o.Group:
			commit(state.TakeoverGroup, q, o.Next)
		default:
			commit(o.Group, q, o.Next)
		}
	}
}
