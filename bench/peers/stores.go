//go:build linux

package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/grandecola/bigqueue"
	"github.com/tidwall/wal"
	"go.etcd.io/bbolt"

	"github.com/millrace/millrace"
)

// store is what the loads ask of each contender.
type store interface {
	put(body []byte) error
	putBatch(bodies [][]byte) error
	// settle waits until all puts are accepted, for a store whose puts run ahead.
	settle() error
	// read calls each with every body, in order.
	read(each func(body []byte)) error
	close() error
}

type settings struct {
	durable bool // a put returns only once it would survive a power cut
	writers int
	keep    int64 // bytes that a store under retention should stay within; zero is all
}

type opener func(dir string, s settings) (store, error)

// immediate is for stores whose puts are done when they return.
type immediate struct{}

func (immediate) settle() error { return nil }

var ctx = context.Background()

type millraceStore struct {
	immediate
	*millrace.Store
	template millrace.Message
	batch    []millrace.Message
}

func openMillrace(dir string, s settings) (store, error) { return newMillrace(dir, s) }

func newMillrace(dir string, s settings) (*millraceStore, error) {
	opts := millrace.Options{Flush: millrace.FlushAsync}
	if s.durable {
		opts.Flush = millrace.FlushSync
	}
	opts.Retention.MaxBytes = s.keep
	db, err := millrace.Open(dir, &opts)
	return &millraceStore{Store: db, template: millrace.Message{Topic: "orders", Tag: "created", Keys: []string{"order-12345"}}}, err
}

func (m *millraceStore) put(body []byte) error {
	msg := m.template
	msg.Body = body
	_, err := m.Put(ctx, msg)
	return err
}

func (m *millraceStore) putBatch(bodies [][]byte) error {
	m.batch = m.batch[:0]
	for i, body := range bodies {
		m.batch = append(m.batch, m.template)
		m.batch[i].Body = body
	}
	_, err := m.PutBatch(ctx, m.batch)
	return err
}

func (m *millraceStore) read(each func([]byte)) error {
	for rec, err := range m.Read(millrace.Queue{Topic: m.template.Topic}, millrace.Oldest) {
		if err != nil {
			return err
		}
		each(rec.Body)
	}
	return nil
}

// scanningStore reads with Scan, which lends its bytes as the others' reads do.
type scanningStore struct{ *millraceStore }

func openScanning(dir string, s settings) (store, error) {
	m, err := newMillrace(dir, s)
	return scanningStore{m}, err
}

func (m scanningStore) read(each func([]byte)) error {
	for view, err := range m.Scan(millrace.Queue{Topic: m.template.Topic}, millrace.Oldest) {
		if err != nil {
			return err
		}
		each(view.Body())
	}
	return nil
}

func (m *millraceStore) close() error { return m.Close() }

type walStore struct {
	immediate
	log   *wal.Log
	mu    sync.Mutex // its indexes must arrive in order
	last  uint64
	batch wal.Batch
}

func openWAL(dir string, s settings) (store, error) {
	log, err := wal.Open(dir, &wal.Options{NoSync: !s.durable, NoCopy: true})
	return &walStore{log: log}, err
}

func (w *walStore) put(body []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.last++
	return w.log.Write(w.last, body)
}

func (w *walStore) putBatch(bodies [][]byte) error {
	for _, body := range bodies {
		w.last++
		w.batch.Write(w.last, body)
	}
	return w.log.WriteBatch(&w.batch)
}

func (w *walStore) read(each func([]byte)) error {
	for i := range w.last {
		body, err := w.log.Read(i + 1)
		if err != nil {
			return err
		}
		each(body)
	}
	return nil
}

func (w *walStore) close() error { return w.log.Close() }

// sequence makes keys that rise, which is the best case for both key-value stores.
type sequence struct{ last atomic.Uint64 }

func (s *sequence) key() (key [8]byte) {
	binary.BigEndian.PutUint64(key[:], s.last.Add(1))
	return key
}

type pebbleStore struct {
	immediate
	sequence
	db    *pebble.DB
	write *pebble.WriteOptions
}

type quietLogger struct{ pebble.Logger }

func (quietLogger) Infof(string, ...any) {}

func openPebble(dir string, s settings) (store, error) {
	opts := &pebble.Options{MemTableSize: 64 << 20, FormatMajorVersion: pebble.FormatNewest, Logger: quietLogger{pebble.DefaultLogger}}
	opts.Levels[0].Compression = func() *sstable.CompressionProfile { return sstable.NoCompression } // the bodies are random
	db, err := pebble.Open(dir, opts)
	return &pebbleStore{db: db, write: &pebble.WriteOptions{Sync: s.durable}}, err
}

func (p *pebbleStore) put(body []byte) error {
	key := p.key()
	return p.db.Set(key[:], body, p.write)
}

func (p *pebbleStore) putBatch(bodies [][]byte) error {
	b := p.db.NewBatch()
	for _, body := range bodies {
		key := p.key()
		if err := b.Set(key[:], body, nil); err != nil {
			return err
		}
	}
	return errors.Join(b.Commit(p.write), b.Close())
}

func (p *pebbleStore) read(each func([]byte)) error {
	it, err := p.db.NewIter(nil)
	if err != nil {
		return err
	}
	for it.First(); it.Valid(); it.Next() {
		each(it.Value())
	}
	return it.Close()
}

func (p *pebbleStore) close() error { return p.db.Close() }

type boltStore struct {
	immediate
	sequence
	db     *bbolt.DB
	commit func(func(*bbolt.Tx) error) error
}

var bucket = []byte("orders")

func openBolt(dir string, s settings) (store, error) {
	opts := &bbolt.Options{NoSync: !s.durable, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType, InitialMmapSize: 1 << 30}
	db, err := bbolt.Open(filepath.Join(dir, "db"), 0o644, opts)
	if err != nil {
		return nil, err
	}
	b := &boltStore{db: db, commit: db.Update}
	if s.writers > 1 {
		b.commit, db.MaxBatchSize, db.MaxBatchDelay = db.Batch, s.writers, time.Millisecond
	}
	return b, db.Update(func(tx *bbolt.Tx) error {
		_, err := tx.CreateBucket(bucket)
		return err
	})
}

func (b *boltStore) put(body []byte) error { return b.putBatch([][]byte{body}) }

func (b *boltStore) putBatch(bodies [][]byte) error {
	return b.commit(func(tx *bbolt.Tx) error {
		orders := tx.Bucket(bucket)
		orders.FillPercent = 1
		for _, body := range bodies {
			key := b.key()
			if err := orders.Put(key[:], body); err != nil {
				return err
			}
		}
		return nil
	})
}

func (b *boltStore) read(each func([]byte)) error {
	return b.db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(bucket).ForEach(func(_, body []byte) error { each(body); return nil })
	})
}

func (b *boltStore) close() error { return b.db.Close() }

type bigStore struct {
	immediate
	queue *bigqueue.BigQueue
}

func openBigqueue(dir string, s settings) (store, error) {
	if s.durable || s.writers > 1 {
		return nil, fmt.Errorf("bigqueue has no flush and no lock: %w", errors.ErrUnsupported)
	}
	queue, err := bigqueue.NewBigQueue(dir)
	return &bigStore{queue: queue}, err
}

func (b *bigStore) put(body []byte) error { return b.queue.Enqueue(body) }

func (b *bigStore) putBatch(bodies [][]byte) error { return putEach(b, bodies) }

func putEach(s store, bodies [][]byte) error {
	for _, body := range bodies {
		if err := s.put(body); err != nil {
			return err
		}
	}
	return nil
}

func (b *bigStore) read(each func([]byte)) error {
	for !b.queue.IsEmpty() {
		body, err := b.queue.Peek()
		if err = errors.Join(err, b.queue.Dequeue()); err != nil {
			return err
		}
		each(body)
	}
	return nil
}

func (b *bigStore) close() error { return b.queue.Close() }
