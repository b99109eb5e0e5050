package rocketmq

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/vfs"
)

// Config is what a broker's config directory says.
type Config struct {
	Topics       map[string]int // how many queues each has
	Offsets      []Offset
	DelayOffsets map[int]int64 // the next to deliver, by delay level
}

// Offset is the next that a group is to read in a queue.
type Offset struct {
	Topic, Group string
	Queue        int
	Next         int64
}

const (
	topicsFile  = "topics.json"
	offsetsFile = "consumerOffset.json"
	delaysFile  = "delayOffset.json"
)

type topicTable struct {
	Table map[string]topicConfig `json:"topicConfigTable"`
}

type topicConfig struct {
	Order       bool   `json:"order"`
	Perm        int    `json:"perm"`
	ReadQueues  int    `json:"readQueueNums"`
	FilterType  string `json:"topicFilterType"`
	Name        string `json:"topicName"`
	SysFlag     int    `json:"topicSysFlag"`
	WriteQueues int    `json:"writeQueueNums"`
}

type offsetTable struct {
	Table map[string]map[int]int64 `json:"offsetTable"`
}

type delayTable struct {
	Table map[int]int64 `json:"offsetTable"`
}

// ReadConfig reads a broker's config. Files that are missing say nothing.
func ReadConfig(fsys vfs.FS, dir string) (c Config, err error) {
	if err := refuseOtherLayouts(fsys, dir); err != nil {
		return c, err
	}
	dir = filepath.Join(dir, layout.Config)
	if c.Topics, err = readTable(fsys, filepath.Join(dir, topicsFile), parseTopics); err != nil {
		return c, err
	}
	if c.Offsets, err = readTable(fsys, filepath.Join(dir, offsetsFile), parseOffsets); err != nil {
		return c, err
	}
	c.DelayOffsets, err = readTable(fsys, filepath.Join(dir, delaysFile), parseDelays)
	return c, err
}

func refuseOtherLayouts(fsys vfs.FS, dir string) error {
	if _, err := fsys.Size(filepath.Join(dir, unfinished)); err == nil {
		return fmt.Errorf("%w: %s is an export that did not finish", errs.ErrInvalid, dir)
	}
	for _, other := range [][2]string{
		{"rocksdbstore", "RocksDB queues"},
		{"config/topics", "RocksDB for its topics"},
		{"config/consumerOffsets", "RocksDB for its offsets"},
		{"config/rdb", "RocksDB for its metadata"},
		{"batchconsumequeue", "inner batches"},
	} {
		path := filepath.Join(dir, filepath.FromSlash(other[0]))
		if entries, err := vfs.ListIfExists(fsys, path); err != nil {
			return err
		} else if len(entries) > 0 {
			return unsupported(fmt.Sprintf("%s (%s)", other[1], path))
		}
	}
	return nil
}

// readTable parses a file, or the copy that a broker makes before writing it.
func readTable[T any](fsys vfs.FS, name string, parse func([]byte) (T, error)) (table T, err error) {
	const maxSize = 256 << 20
	var problems []error
	for _, name := range []string{name, name + ".bak"} {
		data, err := vfs.ReadFile(fsys, name, maxSize)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return table, err
		}
		if table, err = parse(toJSON(data)); err == nil {
			return table, nil
		}
		problems = append(problems, fmt.Errorf("%w: cannot parse %s: %w", errs.ErrInvalid, name, err))
	}
	return table, errors.Join(problems...)
}

var (
	stringOrBareKey = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|-?\d+\s*:`)
	quotedNumberKey = regexp.MustCompile(`"(\d+)":(\s*\d)`)
)

// toJSON drops a byte-order mark, and quotes the integer keys.
func toJSON(data []byte) []byte {
	return stringOrBareKey.ReplaceAllFunc(bytes.TrimPrefix(data, []byte("\uFEFF")), func(token []byte) []byte {
		if token[0] == '"' {
			return token
		}
		return fmt.Appendf(nil, `"%s":`, bytes.TrimSpace(token[:len(token)-1]))
	})
}

func parseTopics(data []byte) (map[string]int, error) {
	var file topicTable
	if err := json.Unmarshal(data, &file); err != nil || file.Table == nil {
		return nil, orMissing(err, "topicConfigTable")
	}
	topics := map[string]int{}
	for name, t := range file.Table {
		if !IsTopic(name) {
			// A broker names topics after itself and its cluster, which may have dots.
			continue
		}
		topics[name] = max(t.ReadQueues, t.WriteQueues, 1)
	}
	return topics, nil
}

func parseOffsets(data []byte) (offsets []Offset, err error) {
	var file offsetTable
	if err := json.Unmarshal(data, &file); err != nil || file.Table == nil {
		return nil, orMissing(err, "offsetTable")
	}
	for key, queues := range file.Table {
		topic, group, _ := strings.Cut(key, "@")
		if topic == "" || group == "" {
			return nil, fmt.Errorf("%.300q is not topic@group", key)
		}
		for id, next := range queues {
			offsets = append(offsets, Offset{topic, group, id, next})
		}
	}
	return offsets, nil
}

func parseDelays(data []byte) (map[int]int64, error) {
	var file delayTable
	if err := json.Unmarshal(data, &file); err != nil || file.Table == nil {
		return nil, orMissing(err, "offsetTable")
	}
	return file.Table, nil
}

func orMissing(err error, field string) error {
	if err != nil {
		return err
	}
	return fmt.Errorf("it has no %s", field)
}

// files returns the config directory's files, spelled as a broker spells them.
func (c Config) files() (map[string][]byte, error) {
	const readAndWrite = 6
	topics, offsets := topicTable{map[string]topicConfig{}}, offsetTable{map[string]map[int]int64{}}
	for name, queues := range c.Topics {
		topics.Table[name] = topicConfig{Perm: readAndWrite, ReadQueues: queues, FilterType: "SINGLE_TAG", Name: name, WriteQueues: queues}
	}
	for _, o := range c.Offsets {
		key := o.Topic + "@" + o.Group
		if offsets.Table[key] == nil {
			offsets.Table[key] = map[int]int64{}
		}
		offsets.Table[key][o.Queue] = o.Next
	}
	topicsJSON, err := json.MarshalIndent(struct {
		Version map[string]int64 `json:"dataVersion"`
		topicTable
	}{map[string]int64{"counter": 0, "timestamp": 0}, topics}, "", "\t")
	offsetsJSON, offsetsErr := json.MarshalIndent(offsets, "", "\t")
	return map[string][]byte{
		topicsFile:  topicsJSON,
		offsetsFile: quotedNumberKey.ReplaceAll(offsetsJSON, []byte("$1:$2")),
		delaysFile:  []byte("{\n\t\"offsetTable\":{}\n}"),
	}, errors.Join(err, offsetsErr)
}
