package rocketmq

import (
	"cmp"
	"slices"
	"testing"

	"github.com/millrace/millrace/internal/testkit/check"
)

// What parses must mean the same once it has been written out again.
func FuzzConfig(f *testing.F) {
	f.Add([]byte(`{"offsetTable":{"orders@billing":{0:12,1:7},"1:@2:":{3 :4}}}`))
	f.Add([]byte("\uFEFF{\r\n\"topicConfigTable\":{\"orders\":{\"readQueueNums\":4}}}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		offsets, _ := parseOffsets(toJSON(data)) // what does not parse gives none
		topics, _ := parseTopics(toJSON(data))
		files, err := Config{Topics: topics, Offsets: offsets}.files()
		check.OK(t, err)
		gotTopics, err := parseTopics(toJSON(files[topicsFile]))
		check.OK(t, err)
		check.Equal(t, gotTopics, topics)
		gotOffsets, err := parseOffsets(toJSON(files[offsetsFile]))
		check.OK(t, err)
		check.Equal(t, sorted(gotOffsets), sorted(offsets))
	})
}

func sorted(offsets []Offset) []Offset {
	return slices.SortedFunc(slices.Values(offsets), func(a, b Offset) int {
		return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Group, b.Group), cmp.Compare(a.Queue, b.Queue))
	})
}
