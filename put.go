package millrace

import (
	"context"
	"encoding/binary"
	"fmt"

	"github.com/millrace/millrace/batch"
	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/record"
)

// Receipt says where a message was stored.
type Receipt struct {
	QueueID int
	// Offset is -1 for a delayed message, which gets one when it is due.
	Offset, LogOffset int64
	// Duplicate says that the topic had seen the message's ID within
	// Options.DedupWindow. Nothing was stored, and the receipt is the first one's.
	Duplicate bool

	origin      uint32
	givenID     string
	generatedID record.ID
}

// ID returns the message's id: the caller's, or the one that was generated.
func (r Receipt) ID() string {
	if r.givenID != "" {
		return r.givenID
	}
	return r.generatedID.String()
}

// OffsetID returns RocketMQ's offset message id, which [Store.FindByID] finds
// without an index.
func (r Receipt) OffsetID() string {
	if r.origin == 0 {
		return ""
	}
	return codec.OffsetID(codec.Host{IP: binary.BigEndian.AppendUint32(nil, r.origin)}, r.LogOffset)
}

func (s *Store) receipt(r *journal.Result, givenID string) Receipt {
	return Receipt{r.QueueID, r.Offset, r.LogOffset, r.Duplicate, s.engine.Journal.Origin, givenID, r.ID}
}

// PutOption adjusts a put. The zero PutOption does nothing.
type PutOption struct {
	chosen     bool
	queue      int
	properties map[string]string
}

// ToQueue sends the message or the batch to one queue, which must exist.
func ToQueue(id int) PutOption { return PutOption{chosen: true, queue: id} }

// WithProperties adds properties to each message of the put, over any of the same
// name.
func WithProperties(p map[string]string) PutOption { return PutOption{properties: p} }

func resolve(opts []PutOption) (queue int, shared codec.Properties, err error) {
	queue = journal.AnyQueue
	for _, opt := range opts {
		switch {
		case opt.chosen && opt.queue < 0:
			return 0, nil, fmt.Errorf("%w: queue %d is negative", ErrInvalid, opt.queue)
		case opt.chosen:
			queue = opt.queue
		case len(opt.properties) > 0:
			if shared, err = codec.AppendProperties(shared, &Message{Properties: opt.properties}); err != nil {
				return 0, nil, fmt.Errorf("WithProperties: %w", err)
			}
		}
	}
	return queue, shared, nil
}

// Put stores a message. A missing topic is created, with one queue. Among more
// queues it goes by [ToQueue], else by m.ShardKey, else round robin.
//
// Under FlushSync, Put returns when the message is durable, unless m.NoWait. If it
// stops waiting, with ErrFlushTimeout or ctx's error, the message is in the log
// all the same and the receipt is valid. Whenever nothing was stored, the receipt
// is the zero Receipt.
func (s *Store) Put(ctx context.Context, m Message, opts ...PutOption) (Receipt, error) {
	if err := s.checkWith(ctx); err != nil {
		return Receipt{}, err
	}
	queue, shared, err := resolve(opts)
	if err != nil {
		return Receipt{}, err
	}
	p := s.engine.Journal.Parcel()
	defer p.Release()
	if !p.Pack(&m, shared) {
		return s.putByDraft(ctx, &m, queue, shared)
	}
	err = p.Commit(ctx, queue, !m.NoWait)
	if !p.Stored() {
		return Receipt{}, err
	}
	return Receipt{p.QueueID, p.Offset, p.LogOffset, false, s.engine.Journal.Origin, m.ID, p.Parts()[0].ID}, err
}

// putByDraft is the general path, for what is delayed, deduplicated or wrong.
func (s *Store) putByDraft(ctx context.Context, m *Message, queue int, shared codec.Properties) (Receipt, error) {
	d := s.engine.Journal.Draft()
	defer d.Release()
	if err := d.Put(m, queue, shared); err != nil {
		return Receipt{}, err
	}
	err := d.Commit(ctx, !m.NoWait)
	if !d.Stored() {
		return Receipt{}, err
	}
	return s.receipt(d.Result(0), m.ID), err
}

// PutBatch stores messages at consecutive offsets of one queue, all of them or
// none, and returns a receipt for each. It waits as [Store.Put] does.
//
// A []Message will do for b. It must keep the rules of [batch.MessageBatch], and
// fit in Options.MaxMessageSize; [batch.Split] cuts a longer list down.
func (s *Store) PutBatch(ctx context.Context, b batch.MessageBatch, opts ...PutOption) ([]Receipt, error) {
	if err := s.checkWith(ctx); err != nil {
		return nil, err
	}
	queue, shared, err := resolve(opts)
	if err != nil {
		return nil, err
	}
	p := s.engine.Journal.Parcel()
	defer p.Release()
	if !p.PackBatch(b, shared) {
		return s.putBatchByDraft(ctx, b, queue, shared)
	}
	err = p.Commit(ctx, queue, !b[0].NoWait)
	if !p.Stored() {
		return nil, err
	}
	receipts := make([]Receipt, len(b))
	parts, logOffset := p.Parts(), p.LogOffset
	for i := range receipts {
		r := &receipts[i]
		r.QueueID, r.Offset, r.LogOffset = p.QueueID, p.Offset+int64(i), logOffset
		r.origin, r.generatedID = s.engine.Journal.Origin, parts[i].ID
		if b[i].ID != "" { // even storing "" costs a write barrier
			r.givenID = b[i].ID
		}
		logOffset += int64(parts[i].Size)
	}
	return receipts, err
}

func (s *Store) putBatchByDraft(ctx context.Context, b []Message, queue int, shared codec.Properties) ([]Receipt, error) {
	d := s.engine.Journal.Draft()
	defer d.Release()
	if err := d.PutBatch(b, queue, shared); err != nil {
		return nil, err
	}
	err := d.Commit(ctx, !b[0].NoWait)
	if !d.Stored() {
		return nil, err
	}
	receipts := make([]Receipt, len(b))
	for i := range receipts {
		receipts[i] = s.receipt(d.Result(i), b[i].ID)
	}
	return receipts, err
}

// Sync waits until all that was put or committed so far is durable.
func (s *Store) Sync(ctx context.Context) error {
	if err := s.checkWith(ctx); err != nil {
		return err
	}
	return s.engine.Journal.Sync(ctx)
}
