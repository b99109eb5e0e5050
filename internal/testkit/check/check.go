// Package check has the assertions, and the ways to damage a file, that the
// module's tests share.
package check

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

// Failer is a test, of package testing or of rapid.
type Failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// OK ends the test if err is not nil.
func OK(t Failer, err error) {
	if err != nil {
		t.Helper()
		t.Fatalf("%v", err)
	}
}

// Is ends the test unless err matches target and its text has each of the words.
func Is(t testing.TB, err, target error, words ...string) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Fatalf("got error %v, want %v", err, target)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("error %q does not mention %q", err, word)
		}
	}
}

// Equal ends the test if two values differ. Empty and nil count as the same.
func Equal[T any](t Failer, got, want T, opts ...cmp.Option) {
	if opts = append(opts, cmpopts.EquateEmpty(), wholeBytes); !cmp.Equal(got, want, opts...) {
		t.Helper()
		t.Fatalf("(-want +got):\n%s", cmp.Diff(want, got, opts...))
	}
}

// wholeBytes saves cmp from going through bodies a byte at a time.
var wholeBytes = cmp.FilterValues(func(a, b []byte) bool { return len(a) > 0 && bytes.Equal(a, b) }, cmp.Ignore())

// That ends the test unless ok.
func That(t testing.TB, ok bool, format string, args ...any) {
	if !ok {
		t.Helper()
		t.Fatalf(format, args...)
	}
}

// Err returns the error of a call with two results.
func Err[T any](_ T, err error) error { return err }

// All returns what a sequence yields, and ends the test at an error.
func All[T any](t testing.TB, seq iter.Seq2[T, error]) (all []T) {
	t.Helper()
	for v, err := range seq {
		OK(t, err)
		all = append(all, v)
	}
	return all
}

// FirstErr returns the first error that a sequence yields, or nil.
func FirstErr[T any](seq iter.Seq2[T, error]) error {
	for _, err := range seq {
		if err != nil {
			return err
		}
	}
	return nil
}

// Allocated returns how many bytes the process allocates while f runs.
func Allocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

// Edit changes n bytes of a file in place.
func Edit(t testing.TB, name string, at int64, n int, change func([]byte)) {
	t.Helper()
	f, err := os.OpenFile(name, os.O_RDWR, 0)
	OK(t, err)
	b := make([]byte, n)
	OK(t, Err(f.ReadAt(b, at)))
	change(b)
	OK(t, errors.Join(Err(f.WriteAt(b, at)), f.Close()))
}

// Flip flips a bit of one of a file's bytes.
func Flip(t testing.TB, name string, at int64, bit int) {
	t.Helper()
	Edit(t, name, at, 1, func(b []byte) { b[0] ^= 1 << bit })
}

// Zero overwrites n bytes of a file with zeros.
func Zero(t testing.TB, name string, at int64, n int) {
	t.Helper()
	Edit(t, name, at, n, func(b []byte) { clear(b) })
}

// Segment returns the file of a store's segment.
func Segment(dir string, start int64) string {
	return filepath.Join(dir, "commitlog", fmt.Sprintf("%020d", start))
}

// Copy returns a temporary copy of a directory.
func Copy(t testing.TB, dir string) string {
	t.Helper()
	to := t.TempDir()
	OK(t, os.CopyFS(to, os.DirFS(dir)))
	return to
}

// Tree returns a hash of each file below dir, by its path from there.
func Tree(t testing.TB, dir string) map[string][32]byte {
	t.Helper()
	tree, root := map[string][32]byte{}, os.DirFS(dir)
	OK(t, fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		var data []byte
		if err == nil && !entry.IsDir() && path != "lock" { // which Windows lets nobody read
			data, err = fs.ReadFile(root, path)
		}
		tree[path] = sha256.Sum256(data)
		return err
	}))
	return tree
}
