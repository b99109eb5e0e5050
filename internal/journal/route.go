package journal

import (
	"fmt"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/state"
)

// AnyQueue leaves the choice of queue to the store.
const AnyQueue = -1

// route is what decides a message's queue.
type route struct {
	queue   int // or AnyQueue
	sharded bool
	shard   uint64
}

func queuesOf(t *state.Topic) int {
	if t == nil {
		return 1
	}
	return len(t.Queues)
}

// choose picks a queue of t, which is nil if it is about to be created. It reports false
// if the one asked for does not exist.
func (r *route) choose(t *state.Topic) (id int, ok bool) {
	switch queues := queuesOf(t); {
	case r.queue != AnyQueue:
		return r.queue, r.queue < queues
	case queues == 1:
		return 0, true
	case r.sharded:
		return int(r.shard % uint64(queues)), true
	}
	return t.Turn, true
}

func (r *route) noSuchQueue(t *state.Topic, name string) error {
	return fmt.Errorf("%w: topic %q has queues 0 to %d, and no queue %d", errs.ErrInvalid, name, queuesOf(t)-1, r.queue)
}

// advance moves t's round robin on, and reports true, if that is what chose the queue.
func (r *route) advance(t *state.Topic) bool {
	if t == nil || len(t.Queues) == 1 || r.queue != AnyQueue || r.sharded {
		return false
	}
	t.Turn++
	if t.Turn == len(t.Queues) {
		t.Turn = 0
	}
	return true
}
