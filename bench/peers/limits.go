//go:build linux

package main

import (
	"errors"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// The limits are what the machine gives with no store in the way.

func withFile(dir string, use func(*os.File) (float64, error)) (float64, error) {
	f, err := os.Create(filepath.Join(dir, "data"))
	if err != nil {
		return 0, err
	}
	value, err := use(f)
	return value, errors.Join(err, f.Close())
}

// bareCopy copies bodies into a mapping whose pages are already faulted in.
func bareCopy(size int) runner {
	const length = 1 << 30
	return func(dir string) (float64, error) {
		return withFile(dir, func(f *os.File) (float64, error) {
			if err := unix.Fallocate(int(f.Fd()), 0, 0, length); err != nil {
				return 0, err
			}
			data, err := unix.Mmap(int(f.Fd()), 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			if err != nil {
				return 0, err
			}
			for i := 0; i < length; i += os.Getpagesize() {
				data[i] = 0
			}
			bodies, n, began := randomBodies(size), length/size, time.Now()
			for i := range n {
				copy(data[i*size:], bodies[i%len(bodies)])
			}
			return rate(n, began), unix.Munmap(data)
		})
	}
}

// bareSync appends each body to a file with pwrite and fdatasync.
func bareSync(size int) runner {
	return func(dir string) (float64, error) {
		return withFile(dir, func(f *os.File) (float64, error) {
			if err := unix.Fallocate(int(f.Fd()), 0, 0, 256<<20); err != nil {
				return 0, err
			}
			body, n, began := randomBodies(size)[0], 0, time.Now()
			for ; time.Since(began) < runTime; n++ {
				if _, err := f.WriteAt(body, int64(n*size)); err != nil {
					return 0, err
				}
				if err := unix.Fdatasync(int(f.Fd())); err != nil {
					return 0, err
				}
			}
			return rate(n, began), nil
		})
	}
}

// diskRate writes one large file, keeping the disk busy all the while.
func diskRate(direct bool) runner {
	return func(dir string) (float64, error) { return writeLargeFile(dir, direct) }
}

func writeLargeFile(dir string, direct bool) (float64, error) {
	const chunk, writers = 4 << 20, 4
	flags := os.O_CREATE | os.O_WRONLY
	if direct {
		flags |= unix.O_DIRECT
	}
	f, err := os.OpenFile(filepath.Join(dir, "data"), flags, 0o644)
	if err != nil {
		return 0, err
	}
	aligned, err := unix.Mmap(-1, 0, chunk, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return 0, errors.Join(err, f.Close())
	}
	copy(aligned, randomBodies(chunk)[0])
	began, done := time.Now(), make(chan error)
	err = unix.Fallocate(int(f.Fd()), 0, 0, bulkBytes+chunk)
	for w := range int64(writers) {
		go func() {
			var err error
			for at := w * chunk; at < bulkBytes && err == nil; at += writers * chunk {
				if _, err = f.WriteAt(aligned, at); err == nil && !direct {
					err = unix.SyncFileRange(int(f.Fd()), at, chunk, unix.SYNC_FILE_RANGE_WRITE)
				}
			}
			done <- err
		}()
	}
	for range writers {
		err = errors.Join(err, <-done)
	}
	err = errors.Join(err, unix.Fdatasync(int(f.Fd())))
	return bulkBytes / 1e6 / time.Since(began).Seconds(), errors.Join(err, unix.Munmap(aligned), f.Close())
}
