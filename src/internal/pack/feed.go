package pack

import (
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"meshcluster/internal/pack/usign"
)

// Feed is a folder with a subfolder of packages for each architecture, and the
// public keys in "keys".
type Feed struct {
	Dir      string
	Checkout string
	Version  string    // with the release, as in 1.0.0-r1
	Time     time.Time // of every file
	Key      usign.Key
	APK      string // the program apk 3; without it, only opkg's files are written
}

// Write replaces the packages of one architecture.
func (f Feed) Write(arch string, program []byte) error {
	var packages []contents
	for _, p := range Packages {
		c, err := p.gather(f.Checkout, program)
		if err != nil {
			return err
		}
		packages = append(packages, c)
	}

	files := f.opkgFeed(arch, packages)
	keys := []file{{f.Key.ID(), 0o644, f.Key.PublicFile()}}
	if f.APK != "" {
		more, key, err := f.apkFeed(arch, packages)
		if err != nil {
			return err
		}
		files, keys = append(files, more...), append(keys, key)
	}

	dir := filepath.Join(f.Dir, arch)
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	if err := writeTree(dir, files); err != nil {
		return err
	}
	return writeTree(filepath.Join(f.Dir, "keys"), keys)
}

func writeTree(dir string, files []file) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, f := range withFolders(files) {
		if err := f.write(filepath.Join(dir, f.path)); err != nil {
			return err
		}
	}
	return nil
}

func (f file) write(name string) (err error) {
	switch f.mode.Type() {
	case fs.ModeSymlink:
		return os.Symlink(string(f.data), name)
	case fs.ModeDir:
		err = os.Mkdir(name, f.mode)
	default:
		err = os.WriteFile(name, f.data, f.mode)
	}
	if err != nil {
		return err
	}
	return os.Chmod(name, f.mode) // whatever the umask
}
