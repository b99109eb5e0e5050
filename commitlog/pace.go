package commitlog

import (
	"math/bits"
	"time"
)

const (
	minAhead = 1 << 20
	// inHand is how long the room ahead should last.
	inHand = 100 * time.Millisecond
)

// pace follows the rate of appends, and says how much room to keep ahead of them.
type pace struct {
	most  int64 // a power of two, as ahead is, so that steps line up with huge pages
	ahead int64

	lapStart int64 // the log's end when the rate was last judged
	lapBegan time.Time
}

func newPace(most int64) pace {
	p := pace{most: floorPowerOfTwo(most)}
	p.slow()
	return p
}

func (p *pace) slow() { p.ahead = min(minAhead, p.most) }

// note takes the log's end at some time.
func (p *pace) note(end int64, now time.Time) {
	appended, took := end-p.lapStart, now.Sub(p.lapBegan)
	if appended < p.ahead/2 && took < 10*inHand {
		return
	}
	p.lapStart, p.lapBegan = end, now
	// One quick lap proves little, so the room at most quadruples.
	wanted := min(float64(appended)*float64(inHand)/float64(max(took, 1)), float64(4*p.ahead))
	p.ahead = min(max(floorPowerOfTwo(int64(wanted)+1), minAhead), p.most)
}

// step returns how much room to make at a time.
func (p *pace) step() int64 { return min(max(p.ahead/4, blockSize), hugePage) }

// fast reports whether appends fill huge pages so quickly that flushes by the clock
// seldom write one twice.
func (p *pace) fast() bool { return p.ahead >= 2*hugePage }

func floorPowerOfTwo(n int64) int64 { return 1 << (bits.Len64(uint64(n)) - 1) }
