package millrace

import (
	"cmp"
	"slices"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/engine"
)

// Message is what a producer gives. Only Topic is required.
//
//	Topic      string            // 1 to 127 letters, digits and "%|_-", with dots inside
//	Body       []byte
//	Tag        string            // what readers filter by
//	Keys       []string          // what FindByKey finds; no spaces
//	Properties map[string]string // the caller's own; the package comment has the reserved names
//	Flag       int32             // the caller's own
//	ID         string            // generated when empty
//	ShardKey   string            // equal keys go to the same queue
//	DeliverAt  time.Time         // hidden until then; zero is now
//	NoWait     bool              // do not wait for the flush
type Message = codec.Message

// Record is a stored message: the fields of [Message], and these.
//
//	QueueID           int
//	Offset, LogOffset int64       // in the queue, and in the log
//	Size              int         // in the log
//	BornAt, StoredAt  time.Time   // when it was put, and when it entered its queue
//	Retries           int         // how often it had failed before this delivery
//	DeadLetter        *DeadLetter // nil except in a dead-letter topic
//
// Records that were read together share memory, in pieces of up to 32 KiB, which stays as
// long as any part of one of them does. Copy what is to be kept for long.
type Record = codec.Record

// DeadLetter says where a dead letter came from (Topic, QueueID, Offset) and the
// handler's last error (Reason).
type DeadLetter = codec.DeadLetter

// Queue names one of a topic's queues. A topic that a put created has only ID 0.
type Queue struct {
	Topic string
	ID    int
}

// Store is an open directory of messages. It is safe for concurrent use.
type Store struct {
	engine *engine.Engine
}

// Open opens the store in dir, creating it if need be, and recovers it from any
// crash. Nil opts are the defaults. The directory may be a stopped RocketMQ
// broker's store, which Open then takes over.
//
// One Store at a time may have a directory, apart from read-only ones; another
// gets ErrLocked.
func Open(dir string, opts *Options) (*Store, error) {
	config, err := cmp.Or(opts, &Options{}).config()
	if err != nil {
		return nil, err
	}
	e, err := engine.Open(dir, config)
	if err != nil {
		return nil, err
	}
	return &Store{engine: e}, nil
}

// Close makes every put durable and lets go of the directory. Calls that are
// blocked return ErrClosed, as do later ones and a second Close.
//
// Close does not wait for handlers, so the messages that they have in hand will
// be delivered again. To avoid that, end Consume's context and let it return first.
func (s *Store) Close() error {
	if err := s.check(); err != nil {
		return err
	}
	return s.engine.Close()
}

// Refresh brings a read-only store up to what its writer has stored by now, or a backup up to its
// last run. Reads and [Store.Follow] go on meanwhile, and Follow gets what is new. It waits for a backup or
// an export, and does nothing in a store that is not read-only.
//
// Its cost follows what is new, except that it loads each of the writer's checkpoints that it meets.
// If the directory now holds another store, or another history of this one, the error is ErrConflict.
func (s *Store) Refresh() error {
	if err := s.check(); err != nil {
		return err
	}
	return s.engine.Refresh()
}

// Recovery says what Open found and did. It is zero for a new store, and for one
// that was closed cleanly.
type Recovery struct {
	// ReplayedBytes is how much of the log came after the last checkpoint.
	ReplayedBytes int64
	// TornBytes is the length of the torn tail: appends that a crash cut short,
	// and all that followed them. TornFile holds a copy, unless the store is
	// read-only or the disk had no room.
	TornBytes int64
	TornFile  string
	// BadCheckpoints names the checkpoint files, of two, that were missing or
	// damaged. Open used the other, or the whole log.
	BadCheckpoints []string
	// RebuiltIndexes counts the queues whose index was missing.
	RebuiltIndexes int
	// Damage lists the damage in what was replayed. [Verify] finds all of it.
	Damage []*CorruptError
	// FromRocketMQ says that this Open took over a broker's store.
	FromRocketMQ bool
}

// Recovery returns what Open found and did.
func (s *Store) Recovery() Recovery {
	if s.check() != nil {
		return Recovery{}
	}
	r := &s.engine.Opened
	return Recovery{
		ReplayedBytes: r.Replayed, TornBytes: r.TornBytes, TornFile: r.TornFile, BadCheckpoints: slices.Clone(r.BadCheckpoints),
		RebuiltIndexes: r.Indexes.Rebuilt, Damage: slices.Clone(r.Damage), FromRocketMQ: r.Adopted,
	}
}
