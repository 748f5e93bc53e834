package identity

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"meshcluster/internal/atomicfile"
)

const (
	// One file holds everything, so that no power cut can leave half a change.
	fileName = "state.json"
	lockName = "lock"
	// fileFormat rises only when an older release would misread the file.
	fileFormat = 1
)

// ErrDamaged marks a state file that is there but cannot be used.
var ErrDamaged = errors.New("damaged")

// file is the state as it lies on disk.
type file struct {
	Format int `json:"format"`
	State
	raw []byte
}

// Path is the name of the file, which is replaced whenever the state changes.
func (s Store) Path() string { return filepath.Join(s.Dir, fileName) }

func (s Store) damaged(cause error) error {
	return fmt.Errorf("%s is %w (%w): restore it from a backup, or leave the mesh and join again", s.Path(), ErrDamaged, cause)
}

func (s Store) read() (file, error) {
	raw, err := os.ReadFile(s.Path())
	if errors.Is(err, fs.ErrNotExist) {
		return file{}, nil
	} else if err != nil {
		return file{}, err
	}
	return s.parse(raw)
}

func (s Store) parse(raw []byte) (file, error) {
	var header struct {
		Format int `json:"format"`
	}
	if json.Unmarshal(raw, &header) == nil && header.Format > fileFormat {
		return file{}, fmt.Errorf("%s has format %d, from a later release: upgrade this node", s.Path(), header.Format)
	}
	f := file{raw: raw}
	if err := json.Unmarshal(raw, &f); err != nil {
		return file{}, s.damaged(err)
	}
	if f.Format != fileFormat {
		return file{}, s.damaged(errors.New("it names no format"))
	}
	if err := f.verify(); err != nil {
		return file{}, s.damaged(err)
	}
	return f, nil
}

// update applies a change under the lock, and writes only if it changed anything.
func (s Store) update(change func(*State) error) error {
	return s.locked(func() error {
		f, err := s.read()
		if err != nil {
			return err
		}
		before, err := json.Marshal(f.State)
		if err != nil {
			return err
		}
		if err := change(&f.State); err != nil {
			return err
		}
		after, err := json.Marshal(f.State)
		if err != nil || bytes.Equal(before, after) {
			return err
		}
		if err := f.verify(); err != nil {
			return err
		}
		raw, err := f.encode(after)
		if err != nil {
			return err
		}
		return atomicfile.Write(s.Path(), raw, 0o600)
	})
}

// encode puts a new state among the sections that a later release left in the file.
func (f file) encode(state []byte) ([]byte, error) {
	sections := map[string]json.RawMessage{"format": fmt.Append(nil, fileFormat)}
	if f.raw != nil && f.Grant != nil {
		if err := json.Unmarshal(f.raw, &sections); err != nil {
			return nil, err
		}
		delete(sections, "invite")
	}
	if err := json.Unmarshal(state, &sections); err != nil {
		return nil, err
	}
	raw, err := json.MarshalIndent(sections, "", "\t")
	return append(raw, '\n'), err
}

func (s Store) setAside() error {
	return s.locked(func() error {
		if _, err := s.read(); !errors.Is(err, ErrDamaged) {
			return err // someone else was quicker
		}
		return os.Rename(s.Path(), s.Path()+".damaged")
	})
}

// locked uses a file of its own, since the state's file is replaced and
// atomicfile locks the folder. The kernel frees the lock of a process that dies.
func (s Store) locked(do func() error) error {
	if err := os.MkdirAll(filepath.Dir(filepath.Clean(s.Dir)), 0o755); err != nil {
		return err
	}
	if err := os.Mkdir(s.Dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if info, err := os.Stat(s.Dir); err == nil && info.Mode().Perm() != 0o700 {
		if err := os.Chmod(s.Dir, 0o700); err != nil {
			return err
		}
	}
	lock, err := os.OpenFile(filepath.Join(s.Dir, lockName), os.O_RDONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return fmt.Errorf("locking %s: %w", lock.Name(), err)
	}
	return do()
}
