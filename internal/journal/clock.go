package journal

import "time"

// clock tells the time at half the cost of time.Now, which reads two clocks. It reads
// the wall clock, and so notices a step of it, only once a millisecond.
type clock struct {
	millis  int64         // Unix time at the last reading
	elapsed time.Duration // since the first

	wall        time.Time
	wallElapsed time.Duration // elapsed, when wall was read
	wallNanos   int64
}

func (c *clock) read() {
	since := time.Since(c.wall)
	if since < 0 || since >= time.Millisecond {
		c.readWall()
		since = 0
	}
	c.elapsed = c.wallElapsed + since
	c.millis = (c.wallNanos + int64(since)) / 1e6
}

func (c *clock) readWall() {
	now := time.Now()
	if !c.wall.IsZero() {
		c.wallElapsed += now.Sub(c.wall)
	}
	c.wall, c.wallNanos = now, now.UnixNano()
}

// time returns the last reading.
func (c *clock) time() time.Time { return c.wall.Add(c.elapsed - c.wallElapsed) }

// isBefore reports whether the last reading is before t, which may be the zero time.
func (c *clock) isBefore(t time.Time) bool { return !t.IsZero() && t.After(c.time()) }
