package upkeep

import (
	"context"
	"slices"
	"sort"

	"github.com/millrace/millrace/internal/backstage"
	"github.com/millrace/millrace/internal/index"
	"github.com/millrace/millrace/internal/journal"
	"github.com/millrace/millrace/internal/recovery"
	"github.com/millrace/millrace/internal/state"
)

// Backup copies the log into dir, with a checkpoint that has no indexes. No segment may be
// removed meanwhile.
func Backup(ctx context.Context, j *journal.Journal, indexes *index.Indexes, dir string) error {
	capture := j.Captor.Capture()
	var excused state.Ranges
	j.View(func(s *state.State) { excused = slices.Clone(s.Excused) })
	lost, err := findLost(j, indexes, capture, excused)
	if err != nil {
		return err
	}
	return j.Backstage.Backup(ctx, dir, backstage.Backup{
		LogOffset: capture.End, Data: recovery.Encode(capture, index.Marks{}, j.IndexFileSize), Lost: lost,
		Excused: func(from, to int64) bool { return excused.Skip(from) >= to },
	})
}

// findLost returns the holes between the log's files that should have something live. Retention has
// made the others.
func findLost(j *journal.Journal, indexes *index.Indexes, capture journal.Capture, excused state.Ranges) (lost []backstage.File, err error) {
	holes := j.Covered().Missing(state.Range{To: capture.End})
	if len(holes) == 0 {
		return nil, nil
	}
	var live state.Ranges
	cursor := indexes.Cursor()
	for _, end := range capture.Queues() {
		var givenUp state.Ranges
		j.View(func(*state.State) { givenUp = slices.Clone(end.Queue.Lost) })
		s := holeSearch{cursor: cursor, q: end.Queue, next: end.Next, givenUp: givenUp}
		if err := s.run(holes, &live); err != nil {
			return nil, err
		}
	}
	for _, p := range capture.Pending() {
		if i := holeFrom(holes, p.LogOffset); i < len(holes) && holes[i].From <= p.LogOffset && !excused.Contains(p.LogOffset) {
			live.Add(holes[i])
		}
	}
	for _, r := range live {
		lost = append(lost, backstage.File{From: r.From, To: r.To})
	}
	return lost, nil
}

// holeFrom returns the index of the first hole that ends beyond a log offset.
func holeFrom(holes state.Ranges, logOffset int64) int {
	return sort.Search(len(holes), func(i int) bool { return holes[i].To > logOffset })
}

// holeSearch looks for one queue's messages.
type holeSearch struct {
	cursor  *index.Cursor
	q       *state.Queue
	next    int64
	givenUp state.Ranges
}

func (s *holeSearch) run(holes state.Ranges, live *state.Ranges) error {
	s.cursor.MoveTo(s.q)
	for offset := int64(0); len(holes) > 0; {
		offset = s.q.Gaps().SkipWith(s.givenUp, max(offset, s.q.First.Load()))
		if offset >= s.next || s.q.Topic.Deleted.Load() {
			return nil
		}
		next, err := s.step(offset, &holes, live)
		if err != nil && s.q.Has(offset) { // else retention has overtaken the search
			return err
		}
		offset = max(next, offset+1)
	}
	return nil
}

// step returns the next offset that is worth a look.
func (s *holeSearch) step(offset int64, holes, live *state.Ranges) (int64, error) {
	entry, err := s.cursor.At(offset)
	if err != nil {
		return 0, err
	}
	if entry.Size == 0 { // a rebuilt index knows only that the record was no later than here
		for ; len(*holes) > 0 && (*holes)[0].From <= entry.LogOffset; *holes = (*holes)[1:] {
			live.Add((*holes)[0])
		}
		return offset + 1, nil
	}
	*holes = (*holes)[holeFrom(*holes, entry.LogOffset):]
	if len(*holes) == 0 {
		return s.next, nil
	}
	hole := (*holes)[0]
	if entry.LogOffset < hole.From {
		return s.cursor.SkipTo(offset+1, s.next, hole.From)
	}
	live.Add(hole)
	return s.cursor.SkipTo(offset+1, s.next, hole.To)
}
