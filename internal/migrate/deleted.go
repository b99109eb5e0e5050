package migrate

import (
	"bytes"
	"encoding/binary"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/prop"
	"github.com/millrace/millrace/internal/recovery"
	"github.com/millrace/millrace/internal/rocketmq"
	"github.com/millrace/millrace/internal/site"
	"github.com/millrace/millrace/internal/state"
	"github.com/millrace/millrace/internal/vfs"
)

// dropDeleted leaves of a topic what the broker served. Deleting one takes its config and its indexes
// and leaves its records, and if it is made again its offsets start over.
func dropDeleted(s *site.Site, l *recovery.Loaded, t *state.Topic, config rocketmq.Config) error {
	if prop.IsSystemTopic(t.Name) && !strings.HasPrefix(t.Name, prop.RetryPrefix) {
		return nil
	}
	_, err := s.FS.List(brokersDir(s, t))
	if vfs.IgnoreMissing(err) != nil {
		return err
	}
	hasDir := err == nil
	var unindexed []*state.Queue
	rebornAt := int64(-1)
	for _, q := range t.Queues {
		first, indexed, err := firstEntry(s, q)
		if err != nil {
			return err
		}
		b := l.Broker[q]
		if indexed && b.SinceZero > 0 && first.LogOffset == b.ZeroAt && b.ZeroAt > b.FirstAt {
			q.First.Store(0)
			q.Born, q.Next = b.ZeroAt, b.SinceZero
			rebornAt = max(rebornAt, q.Born)
		}
		if !indexed {
			unindexed = append(unindexed, q)
		}
	}
	listed, isListed := config.Topics[t.Name]
	hasNoIndex := len(unindexed) == len(t.Queues)
	if config.Topics != nil && !isListed && (hasNoIndex || isDeliveredDelay(s, rebornAt)) {
		warnOfDeletion(s, t.Queues...)
		op := state.DeleteTopic{Name: t.Name}
		op.Apply(l.State, s.Log.End())
		return nil
	}
	// An index that is merely missing costs no message. A broker leaves the topic's directory.
	for _, q := range unindexed {
		if l.Broker[q].LastAt < rebornAt || hasDir && hasNoIndex && isListed {
			warnOfDeletion(s, q)
			q.First.Store(0)
			q.Born, q.Next = s.Log.End(), 0
		}
	}
	queues := len(t.Queues)
	for isListed && queues > listed.Queues && t.Queues[queues-1].Next == 0 {
		queues--
	}
	l.State.Shrink(t, queues)
	return nil
}

// warnOfDeletion tells of what is only inferred.
func warnOfDeletion(s *site.Site, queues ...*state.Queue) {
	for _, q := range queues {
		if n := q.Next - q.First.Load(); n > 0 {
			s.Logger.Warn("the broker's files show that it deleted this topic, so its messages are left out", "topic", q.Topic.Name, "queue", q.ID, "messages", n)
		}
	}
}

// isDeliveredDelay reports whether a record is known to be. One that falls due gives even a deleted
// topic an index again.
func isDeliveredDelay(s *site.Site, logOffset int64) bool {
	raw, err := s.Log.Read(logOffset)
	return err == nil && bytes.Equal(raw.Properties().Get(prop.RealTopic), raw.Topic())
}

// brokersDir is named after the topic, even where ours is not.
func brokersDir(s *site.Site, t *state.Topic) string {
	return s.TopicDir(&state.Topic{Dir: t.Name})
}

// firstEntry returns that of the broker's index, if there is any.
func firstEntry(s *site.Site, q *state.Queue) (first consumequeue.Entry, indexed bool, err error) {
	dir := filepath.Join(brokersDir(s, q.Topic), strconv.Itoa(q.ID))
	files, err := vfs.ListOffsets(s.FS, dir)
	if err != nil || len(files) == 0 {
		return first, false, err
	}
	err = vfs.With(s.FS, vfs.OffsetPath(dir, files[0]), vfs.Read, func(f vfs.File) error {
		var b [consumequeue.EntrySize]byte
		if err := vfs.ReadPadded(f, b[:], 0); err != nil {
			return err
		}
		_, err := binary.Decode(b[:], binary.BigEndian, &first)
		return err
	})
	return first, true, err
}
