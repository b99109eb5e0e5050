//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/millrace/millrace"
)

// ownLoads set millrace against itself and against the disk. Ratios are to each
// load's first entrant.
func ownLoads() []*load {
	async := settings{writers: 1}
	return []*load{
		{name: "4 GB of 1 KiB batches and a Sync", unit: "MB/s", entrants: []entrant{
			{name: "the disk, with O_DIRECT", run: diskRate(true)},
			{name: "the disk, through the page cache", run: diskRate(false)},
			{name: "millrace", run: own(bulk)},
		}},
		{name: "Put, async, 128 B, varied", unit: "msgs/s", entrants: []entrant{
			{name: "one plain writer", run: writeLoad(openMillrace, async, 128, 1)},
			{name: "8 writers", run: writeLoad(openMillrace, settings{writers: 8}, 128, 1)},
			{name: "1,000 queues", run: afterWarming(own(manyQueues))},
			{name: "a live Follow", run: afterWarming(own(followed))},
			{name: "three properties", run: afterWarming(own(withProperties))},
			{name: "after 10 GB", run: own(afterTenGB)},
		}},
		{name: "Read, 128 B, varied", unit: "msgs/s", entrants: []entrant{
			{name: "2 million", run: readLoad(openMillrace, 128, 1)},
			{name: "20 million", run: readLoad(openMillrace, 128, 10)},
		}},
		{name: "Latency of Put, async, at 200,000/s", unit: "ns", entrants: []entrant{
			{name: "median", run: own(latency(0.5))},
			{name: "p99", run: own(latency(0.99))},
			{name: "p99.9", run: own(latency(0.999))},
		}},
		{name: "Disk for each message", unit: "bytes", entrants: []entrant{
			{name: "128 B body", run: diskPerMessage(128)},
			{name: "1 KiB body", run: diskPerMessage(1024)},
		}},
		{name: "Heap", unit: "bytes", entrants: []entrant{{name: "10,000 queues in use", run: own(heapWithQueues)}}},
	}
}

func own(use func(*millraceStore) (float64, error)) runner {
	return func(dir string) (float64, error) {
		m, err := newMillrace(dir, settings{})
		if err != nil {
			return 0, err
		}
		value, err := use(m)
		return value, errors.Join(err, m.Close())
	}
}

// quiesce lets the background work that a fill has caused come to an end.
func quiesce() {
	syscall.Sync()
	time.Sleep(time.Second)
	runtime.GC()
}

func bulk(m *millraceStore) (float64, error) {
	const recordSize = 1225 // with the header, the topic and the properties
	began := time.Now()
	if err := fill(m, 1024, bulkBytes/recordSize); err != nil {
		return 0, err
	}
	err := m.Sync(ctx)
	return float64(m.Stats().LogEnd) / 1e6 / time.Since(began).Seconds(), err
}

func manyQueues(m *millraceStore) (float64, error) {
	if err := m.CreateTopic(ctx, m.template.Topic, millrace.TopicConfig{Queues: 1000}); err != nil {
		return 0, err
	}
	return timeWrites(m, 1, 128, 1)
}

func followed(m *millraceStore) (float64, error) {
	if err := m.CreateTopic(ctx, m.template.Topic, millrace.TopicConfig{}); err != nil {
		return 0, err
	}
	following, stop := context.WithCancel(ctx)
	done := make(chan error)
	go func() {
		for _, err := range m.Follow(following, millrace.Queue{Topic: m.template.Topic}, millrace.Oldest) {
			if err != nil {
				done <- err
				return
			}
		}
	}()
	value, err := timeWrites(m, 1, 128, 1)
	stop()
	if followErr := <-done; !errors.Is(followErr, context.Canceled) {
		return 0, followErr
	}
	return value, err
}

func withProperties(m *millraceStore) (float64, error) {
	m.template.Properties = map[string]string{"region": "eu-west", "tenant": "acme", "trace": "4bf92f3577b34da6"}
	return timeWrites(m, 1, 128, 1)
}

// afterTenGB starts from a store some ten times as large as a timed run makes.
func afterTenGB(m *millraceStore) (float64, error) {
	if err := errors.Join(fill(m, 128, 32_000_000), m.Sync(ctx)); err != nil {
		return 0, err
	}
	quiesce()
	return timeWrites(m, 1, 128, 1)
}

// latency times each put of three seconds' worth, which span rolls and flushes.
func latency(quantile float64) func(*millraceStore) (float64, error) {
	return func(m *millraceStore) (float64, error) {
		const interval = 5 * time.Microsecond
		bodies, took, start := randomBodies(128), make([]time.Duration, 600_000), time.Now()
		for i := range took {
			began := time.Since(start)
			for began < time.Duration(i)*interval {
				began = time.Since(start)
			}
			if err := m.put(bodies[i%len(bodies)]); err != nil {
				return 0, err
			}
			took[i] = time.Since(start) - began
		}
		slices.Sort(took)
		return float64(took[int(quantile*float64(len(took)))]), nil
	}
}

func diskPerMessage(size int) runner {
	const messages = 1_000_000
	return func(dir string) (float64, error) {
		_, err := own(func(m *millraceStore) (float64, error) { return 0, fill(m, size, messages) })(dir)
		if err != nil {
			return 0, err
		}
		blocks := int64(0)
		err = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
			var stat syscall.Stat_t
			err = errors.Join(err, syscall.Stat(path, &stat))
			blocks += stat.Blocks
			return err
		})
		return float64(blocks) * 512 / messages, err
	}
}

func heapWithQueues(m *millraceStore) (float64, error) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	before := heap()
	if err := m.CreateTopic(ctx, m.template.Topic, millrace.TopicConfig{Queues: 10_000}); err != nil {
		return 0, err
	}
	peak, body := 0.0, randomBodies(128)[0]
	for n := range 3_000_000 {
		if err := m.put(body); err != nil {
			return 0, fmt.Errorf("put %d: %w", n, err)
		}
		if n%250_000 == 0 {
			peak = max(peak, heap()-before)
		}
	}
	return peak, nil
}
