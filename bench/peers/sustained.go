//go:build linux

package main

import (
	"encoding/binary"
	"errors"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
)

const (
	sustainedBytes = 3 << 30 // of bodies
	keptBytes      = 1 << 30
	trimBytes      = 64 << 20
	// A store that is far slower stops early, once it has begun to drop messages.
	sustainedTime = 8 * time.Second
)

// trimmer is a store with no retention of its own.
type trimmer interface {
	// trim drops the first n messages that were ever put.
	trim(n uint64) error
}

// sustainedLoad writes batches through a store that keeps only the newest, and stops
// the clock when all is on the disk.
func sustainedLoad(open opener, size int) runner {
	return func(dir string) (float64, error) {
		db, err := open(dir, settings{writers: 1, keep: keptBytes})
		if err != nil {
			return 0, err
		}
		step, kept := trimBytes/size/batchSize*batchSize, keptBytes/size
		n, began := 0, time.Now()
		for err == nil && n < sustainedBytes/size && (n < kept+4*step || time.Since(began) < sustainedTime) {
			err = fill(db, size, step)
			n += step
			if t, ok := db.(trimmer); ok && err == nil && n > kept {
				err = t.trim(uint64(n - kept))
			}
		}
		err = errors.Join(err, db.close())
		syscall.Sync()
		return rate(n, began), err
	}
}

func (w *walStore) trim(n uint64) error { return w.log.TruncateFront(n + 1) }

func (p *pebbleStore) trim(n uint64) error {
	return p.db.DeleteRange(make([]byte, 8), binary.BigEndian.AppendUint64(nil, n+1), p.write)
}

func (b *boltStore) trim(n uint64) error {
	return b.db.Update(func(tx *bbolt.Tx) error {
		orders := tx.Bucket(bucket)
		first, _ := orders.Cursor().First()
		var key [8]byte
		for i := binary.BigEndian.Uint64(first); i <= n; i++ {
			binary.BigEndian.PutUint64(key[:], i)
			if err := orders.Delete(key[:]); err != nil {
				return err
			}
		}
		return nil
	})
}
