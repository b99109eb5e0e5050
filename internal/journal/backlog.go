package journal

import (
	"github.com/millrace/millrace/consumequeue"
	"github.com/millrace/millrace/internal/state"
)

// backlog keeps account of the index entries that are in memory only.
type backlog struct {
	entries, spilled int64 // since Open

	queues []*state.Queue // that have had entries in this epoch
	epoch  int64

	// One queue's newest entries, on their way to its index. Handing them over together
	// saves a put the index's lock, which is a tenth of its time.
	stagedFor *state.Queue
	staged    int
	stage     [256]consumequeue.Entry
}

func (b *backlog) add(q *state.Queue, entry consumequeue.Entry) {
	if b.stagedFor != q || b.staged == len(b.stage) {
		b.unstage()
		b.stagedFor = q
	}
	b.stage[b.staged] = entry
	b.staged++
	b.entries++
}

// unstage brings the indexes up to the state.
func (b *backlog) unstage() {
	if b.staged == 0 {
		return
	}
	q := b.stagedFor
	q.Index.Load().AppendAll(b.stage[:b.staged])
	b.staged = 0
	if q.ListedIn != b.epoch {
		q.ListedIn = b.epoch
		b.queues = append(b.queues, q)
	}
}

// Backlog is what has happened to the indexes since the last Backlog was taken.
type Backlog struct {
	Queues  []*state.Queue // that have new entries
	Dropped []*state.Topic // whose files are to go
	End     int64          // the log's, at the time

	entries int64
}

func (b *books) takeBacklog() Backlog {
	b.backlog.unstage()
	taken := Backlog{Queues: b.backlog.queues, Dropped: b.state.Dropped, End: b.site.Log.End(), entries: b.backlog.entries}
	b.backlog.queues, b.state.Dropped = nil, nil
	b.backlog.epoch++
	return taken
}

// TakeBacklog hands the backlog over to the caller, who keeps what it cannot write.
func (j *Journal) TakeBacklog() Backlog {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.takeBacklog()
}

// NoteSpilled says that all entries up to a backlog's end are in files.
func (j *Journal) NoteSpilled(b Backlog) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.backlog.spilled = b.entries
}
