package commitlog

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sort"
	"sync/atomic"

	"github.com/millrace/millrace/internal/packed"
	"github.com/millrace/millrace/internal/vfs"
)

// packingName is that of the packed file that is being written.
const packingName = "packing"

// packs is the log's packed files. Only a store makes them (packing.go).
type packs struct {
	*Log

	list   atomic.Pointer[[]*pack] // in order; replaced whole, with Log.mu held
	blocks atomic.Int64            // in the tables that are in memory
	// changedBelow is for a read-only log; see backstage.Log.
	changedBelow atomic.Int64

	// Guarded by Log.mu. These files have been replaced, and are yet to be removed.
	oldSegments []int64
	oldPacks    []*pack
}

type pack struct {
	packed.Name
	size  int64
	table atomic.Pointer[packed.Table]
}

func (ps *packs) path(name string) string { return filepath.Join(ps.segmentDir(), name) }

func (ps *packs) all() []*pack {
	if list := ps.list.Load(); list != nil {
		return *list
	}
	return nil
}

// overlapping returns the bounds, in a list, of the packs that overlap some log offsets.
func overlapping(list []*pack, from, to int64) (lo, hi int) {
	lo = sort.Search(len(list), func(i int) bool { return list[i].To > from })
	return lo, sort.Search(len(list), func(i int) bool { return list[i].From >= to })
}

// at returns the pack that stands for a log offset, or nil.
func (ps *packs) at(logOffset int64) *pack {
	list := ps.all()
	if len(list) == 0 {
		return nil
	}
	if lo, hi := overlapping(list, logOffset, logOffset+1); lo < hi {
		return list[lo]
	}
	return nil
}

// find lists the packed files, the earliest first.
func (ps *packs) find() (found []*pack, err error) {
	entries, err := vfs.ListIfExists(ps.fs, ps.segmentDir())
	for _, entry := range entries {
		name, ok := packed.ParseName(entry.Name)
		if !ok || entry.IsDir {
			continue
		}
		if name.From%ps.segmentSize != 0 || name.To%ps.segmentSize != 0 {
			reason := fmt.Sprintf("its name does not fit the segment size, %d", ps.segmentSize)
			return nil, &CorruptError{File: ps.path(entry.Name), LogOffset: name.From, Reason: reason}
		}
		if known := ps.at(name.From); known != nil && known.Name == name {
			continue
		}
		size, err := ps.fs.Size(ps.path(entry.Name))
		if vfs.IgnoreMissing(err) != nil {
			return nil, err
		}
		found = append(found, &pack{Name: name, size: size}) // if it has just gone, a read will find what follows it
	}
	slices.SortFunc(found, func(a, b *pack) int { return a.Compare(b.Name) })
	return found, err
}

// install puts packs, the earliest first, in the place of all that they stand for. The caller
// holds Log.mu.
func (ps *packs) install(fresh ...*pack) {
	list := slices.Clone(ps.all())
	for _, p := range fresh {
		lo, hi := overlapping(list, p.From, p.To)
		if slices.ContainsFunc(list[lo:hi], func(old *pack) bool { return old.Compare(p.Name) >= 0 }) {
			continue // a read-only log has met one that the writer is about to remove
		}
		first, _ := slices.BinarySearch(ps.shelf.starts, p.From)
		end, _ := slices.BinarySearch(ps.shelf.starts, p.To)
		for _, start := range ps.shelf.starts[first:end] {
			if !slices.ContainsFunc(list[lo:hi], func(old *pack) bool { return old.From == start }) {
				ps.oldSegments = append(ps.oldSegments, start)
			}
		}
		ps.shelf.starts = slices.Replace(ps.shelf.starts, first, end, p.From)
		ps.oldPacks = append(ps.oldPacks, list[lo:hi]...)
		list = slices.Replace(list, lo, hi, p)
		ps.shelf.closedBytes += vfs.WholeBlocks(p.size)
	}
	ps.list.Store(&list)
}

// remove removes a pack that is not among the log's starts.
func (ps *packs) remove(p *pack) error {
	if err := ps.delete(ps.path(p.String())); err != nil {
		return err
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	is := func(other *pack) bool { return other == p }
	if ps.at(p.From) == p {
		list := slices.DeleteFunc(slices.Clone(ps.all()), is)
		ps.list.Store(&list)
	}
	ps.oldPacks = slices.DeleteFunc(ps.oldPacks, is)
	ps.shelf.closedBytes -= vfs.WholeBlocks(p.size)
	return nil
}

// tidy removes what has been replaced, once the name of what replaces it is durable.
func (ps *packs) tidy(spareLimit int64) error {
	ps.mu.Lock()
	segments, old := slices.Sorted(slices.Values(ps.oldSegments)), slices.Clone(ps.oldPacks)
	ps.mu.Unlock()
	if len(segments)+len(old) == 0 {
		return nil
	}
	if err := ps.watchman.check(); err != nil {
		return err
	}
	if list := ps.all(); len(list) > 0 {
		if err := ps.syncNames(list[0]); err != nil {
			return err
		}
	}
	var err error
	for _, p := range old {
		err = errors.Join(err, ps.remove(p))
	}
	return errors.Join(err, ps.recycler.recycle(segments, spareLimit, ps.removeSegment))
}

// syncNames makes the directory's entries durable. On Windows, it is a file's sync that does.
func (ps *packs) syncNames(p *pack) error {
	err := vfs.With(ps.fs, ps.path(p.String()), vfs.Write, vfs.File.Sync)
	return errors.Join(err, ps.fs.SyncDir(ps.segmentDir()))
}

func (ps *packs) removeSegment(start int64, dispose disposal) error {
	if err := ps.shelf.removeFile(start, dispose); err != nil {
		return err
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.oldSegments = slices.DeleteFunc(ps.oldSegments, func(other int64) bool { return other == start })
	return nil
}

// hasReplaced follows a file's turning out to be missing, which was a pack or if that is nil a
// segment. It reports whether another now stands for a log offset.
func (ps *packs) hasReplaced(missing *pack, logOffset int64) bool {
	if ps.opts.ReadOnly && ps.at(logOffset) == missing {
		ps.catchUp(logOffset)
	}
	now := ps.at(logOffset)
	return now != nil && now != missing
}

// catchUp has a read-only log find what its writer has packed. If it cannot, the read fails as
// it would have.
func (ps *packs) catchUp(missed int64) {
	found, _ := ps.find()
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if _, listed := slices.BinarySearch(ps.shelf.starts, ps.shelf.fileAt(ps.segmentOf(missed)).From); listed {
		ps.changedBelow.Store(max(ps.changedBelow.Load(), missed+1))
	}
	found = slices.DeleteFunc(found, func(p *pack) bool { return p.From >= ps.End() && ps.End() > 0 })
	for _, p := range found {
		ps.changedBelow.Store(max(ps.changedBelow.Load(), p.To))
	}
	ps.install(found...)
	ps.oldSegments, ps.oldPacks = nil, nil
}
