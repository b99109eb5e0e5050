// Package migrate owns the moves from and to a RocketMQ broker: reading a broker's store
// as ours (adopt.go), turning its delays and retries into ours (takeover.go), and writing
// a store that a broker loads (export.go). Package rocketmq knows the broker's files.
package migrate

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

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
		return nil
	}
	_, err := rocketmq.ReadConfig(fsys, dir)
	return err
}

// Adopt adds to the state of a broker's log what the broker kept beside it.
func Adopt(s *site.Site, l *recovery.Loaded) error {
	if err := findQueues(s, l); err != nil {
		return err
	}
	if err := l.UseOldIndexes(); err != nil {
		return err
	}
	config, err := rocketmq.ReadConfig(s.FS, s.Dir)
	if err != nil {
		return err
	}
	applyConfig(l.State, config, s.Log.End())
	l.Report.Adopted = len(l.State.Topics) > 0
	return nil
}

// findQueues adds the queues whose messages have all expired.
func findQueues(s *site.Site, l *recovery.Loaded) error {
	topics, err := vfs.ListIfExists(s.FS, filepath.Join(s.Dir, layout.ConsumeQueue))
	if err != nil {
		return err
	}
	for _, topic := range topics {
		if !topic.IsDir || !rocketmq.IsTopic(topic.Name) {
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
	for name, queues := range config.Topics {
		if !rocketmq.IsSystemTopic(name) {
			s.Grow(name, min(queues, state.MaxQueues), logEnd)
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
