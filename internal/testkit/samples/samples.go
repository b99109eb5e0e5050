// Package samples gives tests the stores and batch vectors that RocketMQ itself
// wrote. They are not part of the repository; a test that needs them skips unless
// MILLRACE_ROCKETMQ_DATA names their directory.
package samples

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

// Dir returns the samples' directory, or skips the test.
func Dir(t *testing.T) string {
	t.Helper()
	dir := os.Getenv("MILLRACE_ROCKETMQ_DATA")
	if dir == "" {
		t.Skip("set MILLRACE_ROCKETMQ_DATA to a directory of stores that RocketMQ wrote")
	}
	return dir
}

// Store is a broker's store, and what the broker reads from it.
type Store struct {
	Dir          string // a writable copy
	Messages     []Message
	SegmentSize  int64 `json:"commitLogSegmentBytes"`
	IndexSize    int64 `json:"consumeQueueFileBytes"`
	MinLogOffset int64 `json:"minPhysicalOffset"`
	MaxLogOffset int64 `json:"maxPhysicalOffset"`
	Queues       []struct {
		Topic                string
		QueueID              int
		MinOffset, MaxOffset int64
	}
}

// Message is a message in a queue, with its body inflated.
type Message struct {
	Topic                               string
	QueueID, Size                       int
	QueueOffset, PhysicalOffset         int64
	Flag, SysFlag, ReconsumeTimes       int32
	BodyCRC                             uint32
	BornTimestamp, StoreTimestamp       int64
	PreparedTransactionOffset, TagsCode int64
	BornHost, StoreHost, OffsetMsgID    string
	Properties                          map[string]string
	Body                                []byte `json:"bodyBase64"`
}

// Load copies the store of one name.
func Load(t *testing.T, name string) Store {
	t.Helper()
	from := filepath.Join(Dir(t), name)
	if runtime.GOOS == "windows" {
		t.Skip(`the samples have directories with "|" in their names`)
	}
	var meta struct {
		Store
		Messages int
	}
	data, err := os.ReadFile(filepath.Join(from, "meta.json"))
	if err == nil {
		err = json.Unmarshal(data, &meta)
	}
	s := meta.Store
	if s.Dir = t.TempDir(); err == nil {
		err = os.CopyFS(s.Dir, os.DirFS(filepath.Join(from, "store")))
	}
	if err != nil {
		t.Fatal(err)
	}
	s.Messages = lines[Message](t, filepath.Join(from, "expected.jsonl"))
	return s
}

// EachStore runs a subtest for every store.
func EachStore(t *testing.T, test func(*testing.T, Store)) {
	for _, meta := range glob(t, "*/meta.json") {
		name := filepath.Base(filepath.Dir(meta))
		t.Run(name, func(t *testing.T) { test(t, Load(t, name)) })
	}
}

// Batch is messages and their wire encoding.
type Batch struct {
	Messages []struct {
		Flag       int32
		Properties [][2]string
		Body       []byte `json:"bodyBase64"`
	}
	Wire []byte `json:"wireBase64"`
}

// Batches returns every batch vector.
func Batches(t *testing.T) (all []Batch) {
	for _, file := range glob(t, "batch-vectors*.jsonl") {
		all = append(all, lines[Batch](t, file)...)
	}
	return all
}

func glob(t *testing.T, pattern string) []string {
	t.Helper()
	names, err := filepath.Glob(filepath.Join(Dir(t), pattern))
	if err != nil || len(names) == 0 {
		t.Fatalf("no %s in %s: %v", pattern, Dir(t), err)
	}
	return names
}

func lines[T any](t *testing.T, file string) (all []T) {
	t.Helper()
	data, err := os.ReadFile(file)
	for d := json.NewDecoder(bytes.NewReader(data)); err == nil && d.More(); {
		var v T
		err = d.Decode(&v)
		all = append(all, v)
	}
	if err != nil || len(all) == 0 {
		t.Fatalf("%s has %d lines: %v", file, len(all), err)
	}
	return all
}
