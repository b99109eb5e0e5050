package state

import (
	"iter"
	"math"
)

// A pending message that is damaged when it falls due is stranded. It stays in the schedule, due
// Never, and so keeps its record in the log and in any backup until Repair gives it up.

// Never is the due time of a stranded message.
const Never = math.MaxInt64

var firstStranded = Key{Due: Never}

// Stranded yields the keys of those that are.
func (f Frozen) Stranded() iter.Seq[Key] { return f.keysFrom(firstStranded) }

// Stranded returns those of all topics.
func (s *Schedule) Stranded(spend func(cost int)) (all []Pending) {
	for topic, t := range s.targets {
		for k := range (Frozen{t.byDue}).Stranded() {
			all = append(all, Pending{k, topic})
		}
		spend(1)
	}
	return all
}

// strands returns the ops that a snapshot needs, since replay may be unable to read the records.
func (im *Image) strands(yield func(Op) bool) {
	for topic, f := range im.pending.all {
		for k := range f.Stranded() {
			if !yield(&Strand{topic, k.LogOffset}) {
				return
			}
		}
	}
}
