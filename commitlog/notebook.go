package commitlog

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/millrace/millrace/internal/errs"
	"github.com/millrace/millrace/internal/layout"
	"github.com/millrace/millrace/internal/vfs"
)

// notebook remembers the standbys that the log has been copied to.
//
// A copy of a store's files has its id, and may then go another way. So each run of Backup gives the
// standby a new id, which the source first writes down in state/backups. A copy from before that run
// lacks the note, and has to compare all that the two have in common.
type notebook struct {
	*Log

	notesMu sync.Mutex // for the file
}

// maxNotes is how many standbys are remembered.
const maxNotes = 256

// note says that the standby with an id has this log up to End.
type note struct {
	ID, End int64
	// Previous is the id that it had, and keeps if the run is cut short.
	Previous int64
	Whole    bool // the run met no damage
}

func (nb *notebook) path() string { return filepath.Join(nb.checkpoints.dir, layout.Backups) }

// read takes a damaged file for an empty one.
func (nb *notebook) read() ([]note, error) {
	b, err := vfs.ReadFile(nb.fs, nb.path(), 1<<20)
	end := len(b) - frameHash
	if vfs.IgnoreMissing(err) != nil && !errors.Is(err, errs.ErrTooLarge) {
		return nil, err
	}
	if end < 0 || binary.BigEndian.Uint64(b[end:]) != xxhash.Sum64(b[:end]) {
		return nil, nil
	}
	notes := make([]note, end/binary.Size(note{}))
	_, err = binary.Decode(b, binary.BigEndian, notes)
	return notes, err
}

// write replaces the file whole, so that a crash loses none.
func (nb *notebook) write(notes []note) error {
	b, err := binary.Append(nil, binary.BigEndian, notes)
	if err != nil {
		return err
	}
	path := nb.path()
	err = vfs.WriteFile(nb.fs, path+".new", binary.BigEndian.AppendUint64(b, xxhash.Sum64(b)))
	if err == nil {
		err = nb.fs.Rename(path+".new", path)
	}
	if err != nil {
		return errors.Join(err, nb.delete(path+".new"))
	}
	// On Windows it is the file's sync that makes its name durable.
	return errors.Join(vfs.With(nb.fs, path, vfs.Write, vfs.File.Sync), nb.fs.SyncDir(nb.checkpoints.dir))
}

// add returns a standby's next id. A read-only log makes no note of it, nor does a full disk.
func (nb *notebook) add(previous, end int64, whole bool) (id int64, err error) {
	id = rand.Int64() | 1
	if nb.opts.ReadOnly {
		return id, nil
	}
	nb.notesMu.Lock()
	defer nb.notesMu.Unlock()
	notes, err := nb.read()
	if err != nil {
		return 0, err
	}
	// The note of the id that it has now stays, in case this run is cut short. Older ones go.
	if i := slices.IndexFunc(notes, func(n note) bool { return n.ID == previous }); i >= 0 {
		older := notes[i].Previous
		notes = slices.DeleteFunc(notes, func(n note) bool { return n.ID == older || n.Previous == previous })
	}
	notes = append(notes[max(len(notes)+1-2*maxNotes, 0):], note{id, end, previous, whole})
	err = nb.write(notes)
	if errs.IsFull(err) {
		return id, nil
	}
	return id, err
}

// forgetBeyond is for a log that is older than its notes, as a copy of a live one may be.
func (nb *notebook) forgetBeyond(end int64) error {
	notes, err := nb.read()
	isBeyond := func(n note) bool { return n.End > end }
	if !slices.ContainsFunc(notes, isBeyond) {
		return err
	}
	if err := nb.write(slices.DeleteFunc(notes, isBeyond)); !errs.IsFull(err) {
		return err
	}
	return nb.delete(nb.path())
}
