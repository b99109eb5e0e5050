package state

import "math"

// A pending message that is damaged when it falls due is stranded. It stays in the schedule, due
// Never, and so keeps its record in the log and in any backup until Repair gives it up.

// Never is the due time of a stranded message.
const Never = math.MaxInt64

var firstStranded = waitingAt(Key{Due: Never}, 0)

// StrandOf returns the op that strands a pending message.
func (s *Schedule) StrandOf(p Pending) *Strand {
	op := &Strand{Topic: p.Topic, LogOffset: p.LogOffset}
	if t := s.targets[p.Topic]; t != nil {
		if leaf, item, found := t.byDue.find(waitingAt(p.Key, 0)); found {
			op.ID = t.byDue.leaves[leaf].items[item].id
		}
	}
	return op
}

// Stranded returns the stranded messages of all topics.
func (s *Schedule) Stranded(spend func(cost int)) (all []Pending) {
	for topic, t := range s.targets {
		for w := range t.byDue.from(firstStranded) {
			all = append(all, Pending{w.key(), topic})
		}
		spend(1)
	}
	return all
}

// forgetStranded comes before a snapshot's own list. What ended one that an older op has stranded
// may have left the log.
func (s *Schedule) forgetStranded() {
	for _, p := range s.Stranded(func(int) {}) {
		s.remove(s.targets[p.Topic], p.Key)
	}
}

// strands returns the ops that a snapshot needs, since replay may be unable to read the records.
func (im *Image) strands(yield func(Op) bool) {
	for topic, f := range im.pending.all {
		for w := range f.byDue.from(firstStranded) {
			if !yield(&Strand{topic, w.logOffset.int(), w.id}) {
				return
			}
		}
	}
}
