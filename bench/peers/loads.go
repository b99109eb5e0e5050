//go:build linux

package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// runner runs a load once in an empty directory, and returns its figure.
type runner func(dir string) (float64, error)

type role int

const (
	ours      role = iota
	rival          // counts as "best"
	reference      // is shown, but makes weaker promises or is no store
)

type entrant struct {
	name   string
	role   role
	run    runner
	values []float64
}

type load struct {
	name, unit string
	sideBySide bool // it has a row in the main table, and a place in the chart
	entrants   []entrant
}

var runTime time.Duration

const (
	batchSize = 100
	maxBytes  = 2 << 30 // of bodies in one timed run
	bulkBytes = 4_000_000_000
)

func allLoads() []*load {
	async, durable := settings{writers: 1}, settings{durable: true, writers: 1}
	var loads []*load
	for _, size := range []int{128, 1024} {
		loads = append(loads, compare("Put, async, "+sizeName(size), func(open opener) runner { return writeLoad(open, async, size, 1) },
			entrant{name: "bare", role: reference, run: bareCopy(size)}))
	}
	for _, size := range []int{128, 1024} {
		loads = append(loads, compare("Batch of 100, async, "+sizeName(size), func(open opener) runner { return writeLoad(open, async, size, batchSize) }))
	}
	sustained := compare("Sustained batches, 1 GiB kept, 1 KiB", func(open opener) runner { return sustainedLoad(open, 1024) })
	sustained.entrants = slices.DeleteFunc(sustained.entrants, func(e entrant) bool { return e.name == "bigqueue" })
	loads = append(loads, sustained)
	for _, writers := range []int{1, 64} {
		durable.writers = writers
		settings, name := durable, fmt.Sprintf("Put, sync, 128 B, %d writers", writers)
		l := compare(name, func(open opener) runner { return writeLoad(open, settings, 128, 1) })
		l.entrants = slices.DeleteFunc(l.entrants, func(e entrant) bool { return e.name == "bigqueue" })
		if writers == 1 {
			l.name, l.entrants = "Put, sync, 128 B", append(l.entrants, entrant{name: "bare", role: reference, run: bareSync(128)})
		}
		loads = append(loads, l)
	}
	for _, size := range []int{128, 1024} {
		l := compare("Scan, "+sizeName(size), func(open opener) runner { return readLoad(open, size, 1) })
		l.entrants[3].role = reference // bbolt hands out its mapping, unchecked
		l.entrants[0].run = readLoad(openScanning, size, 1)
		l.entrants = append(l.entrants, entrant{name: "Read", role: ours, run: readLoad(openMillrace, size, 1)})
		loads = append(loads, l)
	}
	return append(loads, ownLoads()...)
}

func sizeName(size int) string {
	if size < 1024 {
		return fmt.Sprintf("%d B", size)
	}
	return fmt.Sprintf("%d KiB", size/1024)
}

func compare(name string, on func(opener) runner, more ...entrant) *load {
	return &load{name: name, unit: "msgs/s", sideBySide: true, entrants: append([]entrant{
		{name: "millrace", role: ours, run: on(openMillrace)},
		{name: "tidwall/wal", role: rival, run: on(openWAL)},
		{name: "Pebble", role: rival, run: on(openPebble)},
		{name: "bbolt", role: rival, run: on(openBolt)},
		{name: "JetStream", role: rival, run: on(openJetStream)},
		{name: "bigqueue", role: reference, run: on(openBigqueue)},
	}, more...)}
}

func randomBodies(size int) [][]byte {
	pool := make([]byte, max(size, min(1000*size, 256<<10)))
	_, _ = rand.Read(pool) // it cannot fail
	return slices.Collect(slices.Chunk(pool, size))
}

func rate(n int, since time.Time) float64 { return float64(n) / time.Since(since).Seconds() }

func withStore(open opener, s settings, use func(store) (float64, error)) runner {
	return func(dir string) (float64, error) {
		db, err := open(dir, s)
		if err != nil {
			return 0, err
		}
		value, err := use(db)
		return value, errors.Join(err, db.close())
	}
}

func writeLoad(open opener, s settings, size, batch int) runner {
	run := withStore(open, s, func(db store) (float64, error) { return timeWrites(db, s.writers, size, batch) })
	if s.durable {
		return run
	}
	return afterWarming(run)
}

// afterWarming gives every store the same start. A hypervisor takes idle memory back, and
// a second of writes would otherwise depend on how much the run before it had just freed.
func afterWarming(run runner) runner {
	return func(dir string) (float64, error) {
		name := filepath.Join(dir, "warming")
		f, err := os.Create(name)
		if err != nil {
			return 0, err
		}
		zeros := make([]byte, 2<<20)
		for written := 0; written < 1<<30 && err == nil; written += len(zeros) {
			_, err = f.Write(zeros)
		}
		if err := errors.Join(err, f.Close(), os.Remove(name)); err != nil {
			return 0, err
		}
		return run(dir)
	}
}

// timeWrites writes for runTime, or until maxBytes, and returns the rate.
func timeWrites(db store, writers, size, batch int) (float64, error) {
	bodies := randomBodies(size)
	var stop atomic.Bool
	var total atomic.Int64
	var running sync.WaitGroup
	failures := make([]error, writers)
	defer time.AfterFunc(runTime, func() { stop.Store(true) }).Stop()
	began := time.Now()
	for w := range writers {
		running.Go(func() {
			var err error
			n := 0
			for at, most := 0, maxBytes/size/writers; err == nil && n < most && !stop.Load(); n, at = n+batch, at+batch {
				if at+batch > len(bodies) {
					at = 0
				}
				if batch == 1 {
					err = db.put(bodies[at])
				} else {
					err = db.putBatch(bodies[at : at+batch])
				}
			}
			failures[w] = err
			total.Add(int64(n))
		})
	}
	running.Wait()
	err := errors.Join(append(failures, db.settle())...)
	return rate(int(total.Load()), began), err
}

func fill(db store, size, messages int) error {
	bodies := randomBodies(size)[:batchSize]
	for n := 0; n < messages; n += batchSize {
		if err := db.putBatch(bodies); err != nil {
			return err
		}
	}
	return db.settle()
}

// readLoad reads, once and from a warm cache, scale times 256 MB of bodies.
func readLoad(open opener, size, scale int) runner {
	return withStore(open, settings{writers: 1}, func(db store) (float64, error) {
		messages := scale * 256_000_000 / size
		if err := fill(db, size, messages); err != nil {
			return 0, err
		}
		quiesce()
		bytes, began := 0, time.Now()
		if err := db.read(func(body []byte) { bytes += len(body) }); err != nil {
			return 0, err
		}
		if bytes != messages*size {
			return 0, fmt.Errorf("read %d bytes of %d", bytes, messages*size)
		}
		return rate(messages, began), nil
	})
}
