package atomicfile

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// expectAlone checks a file, and that its folder holds nothing else.
func expectAlone(t *testing.T, path, content string, mode fs.FileMode) {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	info, err := os.Lstat(path)
	must(t, err)
	if string(data) != content || info.Mode() != mode {
		t.Errorf("got %q with mode %v, want %q with mode %v", data, info.Mode(), content, mode)
	}
	if entries, _ := os.ReadDir(filepath.Dir(path)); len(entries) != 1 {
		t.Errorf("the folder holds %v", entries)
	}
}

func TestPermIsOnlyForANewFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	must(t, Write(path, []byte("one"), 0o666))
	expectAlone(t, path, "one", 0o666)
	must(t, os.Chmod(path, 0o600))
	must(t, Write(path, []byte("two"), 0o644))
	expectAlone(t, path, "two", 0o600)
}

func TestUnchangedContentIsNotWritten(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	must(t, Write(path, []byte("same"), 0o600))
	before, err := os.Stat(path)
	must(t, err)
	must(t, Write(path, []byte("same"), 0o600))
	after, err := os.Stat(path)
	must(t, err)
	if !os.SameFile(before, after) || !before.ModTime().Equal(after.ModTime()) {
		t.Error("the file was written again")
	}
}

func TestLinksAreFollowed(t *testing.T) {
	dir := t.TempDir()
	must(t, os.Mkdir(dir+"/real", 0o700))
	must(t, os.Symlink("real/f", dir+"/relative"))
	must(t, os.Symlink(dir+"/relative", dir+"/absolute"))
	for _, content := range []string{"dangling", "existing"} {
		must(t, Write(dir+"/absolute", []byte(content), 0o640))
		expectAlone(t, dir+"/real/f", content, 0o640)
	}
	must(t, os.Symlink("loop", dir+"/loop"))
	if err := Write(dir+"/loop", nil, 0o600); !errors.Is(err, syscall.ELOOP) {
		t.Errorf("a loop of links gave %v", err)
	}
}

func TestWhatAPowerCutLeftIsCleared(t *testing.T) {
	dir := t.TempDir()
	for _, content := range []string{"new", "changed", "changed"} {
		must(t, os.WriteFile(dir+"/.f.new", []byte("half a fi"), 0o644))
		must(t, Write(dir+"/f", []byte(content), 0o600))
		expectAlone(t, dir+"/f", content, 0o600)
	}
}

func TestBadPaths(t *testing.T) {
	dir := t.TempDir()
	if err := Write(dir+"/missing/f", nil, 0o600); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing folder gave %v", err)
	}
	must(t, syscall.Mkfifo(dir+"/fifo", 0o600))
	if err := Write(dir+"/fifo", nil, 0o600); err == nil {
		t.Error("a FIFO was replaced")
	}
}

func TestConcurrentWritersNeverMix(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	const size = 1 << 14
	var writers sync.WaitGroup
	for letter := range byte(8) {
		writers.Go(func() {
			for range 5 {
				if err := Write(path, bytes.Repeat([]byte{letter}, size), 0o600); err != nil {
					t.Error(err)
				}
				if data, _ := os.ReadFile(path); len(data) != size || bytes.Count(data, data[:1]) != size {
					t.Error("read a torn file")
				}
			}
		})
	}
	writers.Wait()
}

func TestFullOrReadOnlyFileSystem(t *testing.T) {
	const mountPoint = "ATOMICFILE_TEST_MOUNT_POINT"
	dir := os.Getenv(mountPoint)
	if dir == "" {
		unshare := []string{"--map-root-user", "--mount", "--propagation=private"}
		if out, err := exec.Command("unshare", append(unshare, "true")...).CombinedOutput(); err != nil {
			t.Skipf("no private mount namespace: %v: %s", err, out)
		}
		again := exec.Command("unshare", append(unshare, os.Args[0], "-test.run=^"+t.Name()+"$")...)
		again.Env = append(os.Environ(), mountPoint+"="+t.TempDir())
		if out, err := again.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return
	}

	must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=128k"))
	path := dir + "/f"
	must(t, Write(path, []byte("old"), 0o600))
	expectFailure := func(data []byte, want error) {
		t.Helper()
		if err := Write(path, data, 0o600); !errors.Is(err, want) || !strings.HasPrefix(err.Error(), "cannot save "+path+": ") {
			t.Errorf("got %v, want %v", err, want)
		}
		expectAlone(t, path, "old", 0o600)
	}
	expectFailure(make([]byte, 1<<20), syscall.ENOSPC)
	must(t, syscall.Mount("", dir, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	expectFailure([]byte("new"), syscall.EROFS)
	must(t, Write(path, []byte("old"), 0o600))
}
