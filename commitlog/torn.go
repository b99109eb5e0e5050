package commitlog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/vfs"
)

const maxTornFiles = 16

// tail is what the segments hold past the log's end, a piece for each.
type tail []piece

type piece struct {
	segment  int64
	from, to int64 // positions of what is torn
	staleTo  int64 // what follows up to here is a recycled file's old bytes, and then zeros
}

func (t tail) size() (n int64) {
	for _, p := range t {
		n += p.to - p.from
	}
	return n
}

func (o *opener) findTail(end int64, recycled bool) (t tail, err error) {
	for _, start := range o.shelf.starts {
		if start < o.segmentOf(end) {
			continue
		}
		p := piece{segment: start, from: max(end-start, 0)}
		err := vfs.With(o.fs, o.segmentPath(start), vfs.Read, func(f vfs.File) (err error) {
			p.staleTo, err = lastData(f, p.from, o.segmentSize)
			p.to = p.staleTo
			if err == nil && recycled {
				p.to, err = o.lastTorn(f, p)
			}
			return err
		})
		if err == nil {
			t = append(t, p)
		} else if vfs.IgnoreMissing(err) != nil {
			return nil, err
		}
	}
	return t, nil
}

// lastTorn returns the position after the last record of a piece that was begun in this
// segment, whole or not. Nothing else can be told from a recycled file's old bytes.
func (o *opener) lastTorn(f vfs.File, p piece) (int64, error) {
	s := scanner{log: o.Log, file: f, start: p.segment, limit: p.segment + p.staleTo}
	torn := p.from
	for at := p.segment + p.from; ; at++ {
		var err error
		at, err = s.findHeader(at, s.limit)
		if err != nil || at == s.limit {
			return torn, err
		}
		size, err := s.read(at, 4)
		if err != nil {
			return 0, err
		}
		torn = max(torn, min(at-p.segment+int64(binary.BigEndian.Uint32(size)), p.staleTo))
	}
}

// lastData returns the position after the last byte in a range that is not zero,
// or from if there is none.
func lastData(f vfs.File, from, to int64) (int64, error) {
	dataEnd, err := f.DataEnd()
	to = min(to, dataEnd)
	if err != nil || to <= from {
		return from, err
	}
	buf := make([]byte, min(scanBuffer, to-from))
	for to > from {
		buf = buf[:min(int64(len(buf)), to-from)]
		to -= int64(len(buf))
		if err := vfs.ReadPadded(f, buf, to); err != nil {
			return 0, err
		}
		if i := lastNonZero(buf); i >= 0 {
			return to + int64(i) + 1, nil
		}
	}
	return from, nil
}

// cutTail sets the tail aside and clears it. Left in place, its intact records
// would come back once new appends happened to end where one of them starts.
func (o *opener) cutTail(t tail, recycled bool) error {
	if t.size() > 0 {
		if err := o.setAside(t); err != nil && !errors.Is(err, errs.ErrFull) {
			return err
		}
	}
	// Newest first, so that a crash here leaves a shorter tail of the same log.
	// openSegment makes the removals durable, or on Windows the sync here.
	for _, p := range slices.Backward(t) {
		var err error
		path := o.segmentPath(p.segment)
		switch {
		case p.segment > o.End():
			err = o.fs.Remove(path)
		case t.size() > 0 || recycled:
			err = vfs.With(o.fs, path, vfs.Write, func(f vfs.File) error {
				return errors.Join(eraseRange(f, p.from, o.segmentSize), f.Sync())
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// eraseRange leaves zeros in a range. Where it has to write them it skips blocks of
// zeros, which may be holes that a full disk cannot fill.
func eraseRange(f vfs.File, from, to int64) error {
	if from >= to {
		return nil
	}
	if err := f.Punch(from, to-from); err != nil && !errors.Is(err, errs.ErrFull) {
		return err
	}
	to, err := lastData(f, from, to)
	if err != nil {
		return err
	}
	buf := make([]byte, min(scanBuffer, to-from))
	for from < to {
		chunk := buf[:min(roundUp(from+1, scanBuffer), to)-from]
		if err := vfs.ReadPadded(f, chunk, from); err != nil {
			return err
		}
		for len(chunk) > 0 {
			n := min(roundUp(from+1, blockSize)-from, int64(len(chunk)))
			if lastNonZero(chunk[:n]) >= 0 {
				if err := vfs.WriteZeros(f, from, n); err != nil {
					return err
				}
			}
			from, chunk = from+n, chunk[n:]
		}
	}
	return nil
}

func (o *opener) setAside(t tail) error {
	dir := filepath.Join(o.checkpoints.dir, layout.Torn)
	name, err := o.newTornFile(dir)
	if err != nil {
		return err
	}
	out, err := o.fs.Open(name, vfs.Create)
	if err != nil {
		return err
	}
	err = errors.Join(o.copyTail(out, t), out.Sync(), out.Close())
	if err != nil {
		return errors.Join(err, o.fs.Remove(name))
	}
	o.recovery.TornFile = name
	return o.fs.SyncDir(dir)
}

func (o *opener) copyTail(out vfs.File, t tail) error {
	at := int64(0)
	for _, p := range t {
		err := vfs.With(o.fs, o.segmentPath(p.segment), vfs.Read, func(f vfs.File) error {
			return vfs.Copy(out, at, f, p.from, p.to-p.from)
		})
		if err != nil {
			return err
		}
		at += p.to - p.from
	}
	return nil
}

// newTornFile returns an unused name, and deletes the oldest files beyond the limit.
func (o *opener) newTornFile(dir string) (string, error) {
	if err := vfs.MkdirDurable(o.fs, dir); err != nil {
		return "", err
	}
	entries, err := o.fs.List(dir)
	if err != nil {
		return "", err
	}
	entries = slices.DeleteFunc(entries, func(e vfs.Entry) bool { return !strings.HasSuffix(e.Name, ".torn") })
	for len(entries) >= maxTornFiles {
		if err := o.fs.Remove(filepath.Join(dir, entries[0].Name)); err != nil {
			return "", err
		}
		entries = entries[1:]
	}
	for n := 0; ; n++ {
		name := fmt.Sprintf("%020d-%02d.torn", o.End(), n)
		if !slices.Contains(entries, vfs.Entry{Name: name}) {
			return filepath.Join(dir, name), nil
		}
	}
}
