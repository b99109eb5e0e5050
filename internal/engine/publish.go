package engine

import (
	"slices"

	"github.com/millrace/millrace/internal/state"
)

// publication is a queue's new end, to be shown to readers once the log is
// durable up to logEnd.
type publication struct {
	q            *state.Queue
	next, logEnd int64
}

func (e *Engine) publish(p publication) {
	if e.cfg.Log.Async {
		p.show()
	} else {
		e.unpublished = append(e.unpublished, p)
	}
}

func (p publication) show() {
	p.q.Visible.Store(p.next)
	if len(p.q.Watchers) > 0 {
		wake(p.q)
	}
}

// onFlush runs before the flush's waiters wake, so a writer can read its own put.
func (e *Engine) onFlush(durable int64, err error) {
	if err != nil {
		e.cfg.Logger.Error("the log cannot be written; the store takes no more appends until it is reopened", "error", err)
	}
	if e.cfg.Log.Async {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	n := 0
	for ; n < len(e.unpublished) && e.unpublished[n].logEnd <= durable; n++ {
		e.unpublished[n].show()
	}
	e.unpublished, e.publishedEnd = slices.Delete(e.unpublished, 0, n), durable
}

func wake(q *state.Queue) {
	if q == nil {
		return
	}
	for _, w := range q.Watchers {
		w.Wake()
	}
	q.Watchers = slices.Delete(q.Watchers, 0, len(q.Watchers))
}

// Watch has w woken, under the append lock, when q next changes: a message is
// published, an offset is committed or the topic is deleted. If changed already
// holds, Watch returns false instead.
func (e *Engine) Watch(q *state.Queue, w *state.Watcher, changed func() bool) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if changed() || q.Topic.Deleted.Load() {
		return false
	}
	q.Watchers = append(q.Watchers, w)
	return true
}

// Unwatch undoes Watch, if w has not been woken.
func (e *Engine) Unwatch(q *state.Queue, w *state.Watcher) {
	e.mu.Lock()
	defer e.mu.Unlock()
	q.Watchers = slices.DeleteFunc(q.Watchers, func(other *state.Watcher) bool { return other == w })
}

// topicChanged follows a topic's creation, growth or deletion.
func (e *Engine) topicChanged(t *state.Topic) {
	for _, q := range t.Queues {
		if t.Deleted.Load() {
			wake(q)
		} else if q.Index.Load() == nil {
			q.Index.Store(e.newIndex(q, 0))
		}
	}
	e.lastTopic = nil
	if e.topicsChanged != nil {
		close(e.topicsChanged)
		e.topicsChanged = nil
	}
}
