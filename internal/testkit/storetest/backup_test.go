package storetest

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/millrace/millrace"
	"github.com/millrace/millrace/internal/testkit/check"
)

func TestBackupWhileWritesAndRetentionGoOn(t *testing.T) {
	f := open(t, millrace.Options{Flush: millrace.FlushAsync, SegmentSize: 4 * small, Retention: millrace.Retention{MaxBytes: 256 << 10}})
	all, done, standby := numbered(3000, 500), make(chan error, 1), t.TempDir()
	f.send(millrace.Message{Topic: "later", DeliverAt: time.Now().Add(time.Hour)})
	f.put("orders", all[0])
	go func() {
		var err error
		for _, body := range all[1:] {
			err = errors.Join(err, check.Err(f.Put(f.ctx, millrace.Message{Topic: "orders", Body: []byte(body)})))
		}
		done <- err
	}()
	for last := false; !last; {
		last = len(done) > 0
		_, acknowledged, err := f.Bounds(orders)
		check.OK(t, errors.Join(err, f.Backup(f.ctx, standby)))
		b := openAt(t, standby, millrace.Options{ReadOnly: !last})
		first, next, err := b.Bounds(orders)
		check.OK(t, err)
		b.checkBodies(orders, all[first:max(next, acknowledged)]...)
		check.Equal(t, b.Stats().PendingDelays, 1)
		b.close()
		b.verify()
	}
	check.OK(t, <-done)
}

func TestBackupCopiesOnlyWhatIsNew(t *testing.T) {
	simulate(t, millrace.Options{SegmentSize: small}, func(t *testing.T, f *fixture) {
		standby := filepath.Join(filepath.Dir(f.dir), "standby")
		f.put("orders", numbered(100, 1000)...)
		check.OK(t, f.Backup(f.ctx, standby))
		f.put("orders", "new")
		var writes atomic.Int32
		f.disk.SetHook(func(op, name string) error {
			if op == "write" && strings.HasPrefix(name, filepath.Join(standby, "commitlog")) {
				writes.Add(1)
			}
			return nil
		})
		check.OK(t, f.Backup(f.ctx, standby))
		check.Equal(t, writes.Load(), 1)
		openAt(t, standby, millrace.Options{}).checkBounds(orders, 0, 101)
	})
}

func TestBackupRefusesWhatIsNotItsOwn(t *testing.T) {
	f, other, cluttered, promoted := open(t, millrace.Options{}), open(t, millrace.Options{}), t.TempDir(), t.TempDir()
	f.put("orders", "a")
	other.put("orders", "b")
	other.close()
	check.OK(t, errors.Join(os.WriteFile(filepath.Join(cluttered, "notes.txt"), nil, 0o644), f.Backup(f.ctx, promoted)))
	b := openAt(t, promoted, millrace.Options{})
	b.put("orders", "c")
	check.Is(t, f.Backup(f.ctx, promoted), millrace.ErrLocked)
	b.close()
	for dir, why := range map[string]string{other.dir: "another store", cluttered: "notes.txt", promoted: "written to"} {
		before := check.Tree(t, dir)
		check.Is(t, f.Backup(f.ctx, dir), millrace.ErrInvalid, why)
		check.Equal(t, check.Tree(t, dir), before)
	}
	check.Is(t, f.Backup(f.ctx, filepath.Join(f.dir, "inside")), millrace.ErrInvalid, "within")
}
