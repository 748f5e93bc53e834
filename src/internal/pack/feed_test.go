package pack

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"meshcluster/internal/pack/usign"
)

const checkout = "../../.."

var program = []byte("an executable")

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func describe(files []file) (lines []string) {
	for _, f := range files {
		lines = append(lines, fmt.Sprintf("%s %v %.8x", f.path, f.mode, sha256.Sum256(f.data)))
	}
	slices.Sort(lines)
	return lines
}

func writeFeed(t *testing.T, key usign.Key) Feed {
	t.Helper()
	f := Feed{Dir: t.TempDir(), Checkout: checkout, Version: "1.2.3-r4", Time: time.Unix(1e9, 0), Key: key, APK: FindAPK()}
	check(t, f.Write("x86_64", program))
	return f
}

// untar insists on what opkg does: no PAX, and each folder before its files.
func untar(t *testing.T, archive []byte) (files []file) {
	t.Helper()
	plain, err := gzip.NewReader(bytes.NewReader(archive))
	check(t, err)
	folders := map[string]bool{".": true}
	for r := tar.NewReader(plain); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		check(t, err)
		name := path.Clean(h.Name)
		if h.Format != tar.FormatGNU || h.Uid != 0 || h.Gid != 0 || !strings.HasPrefix(h.Name, "./") || !folders[path.Dir(name)] {
			t.Errorf("opkg would not take %+v", h)
		}
		if folders[name] = h.Typeflag == tar.TypeDir; !folders[name] {
			data, err := io.ReadAll(r)
			check(t, err)
			files = append(files, file{name, h.FileInfo().Mode(), append(data, h.Linkname...)})
		}
	}
}

func TestAnIPKHoldsItsPackage(t *testing.T) {
	f := writeFeed(t, usign.Generate())
	for _, p := range Packages {
		c, err := p.gather(checkout, program)
		check(t, err)
		names, _ := filepath.Glob(filepath.Join(f.Dir, "x86_64", p.Name+"_1.2.3-r4_*.ipk"))
		if len(names) != 1 {
			t.Fatalf("%s is in %v", p.Name, names)
		}
		ipk, err := os.ReadFile(names[0])
		check(t, err)
		parts := untar(t, ipk)
		expectFiles(t, untar(t, parts[1].data), c.files)

		meta := map[string]string{}
		for _, f := range untar(t, parts[2].data) {
			meta[f.path] = string(f.data)
		}
		if c.hooks["postinst"] == "" || meta["postinst-pkg"] != c.hooks["postinst"] || meta["prerm-pkg"] != c.hooks["prerm"] || meta["postrm"] != c.hooks["postrm"] ||
			!strings.Contains(meta["control"], "\nDepends: "+strings.Join(p.Depends, ", ")+"\n") {
			t.Errorf("%s has the control files %q", p.Name, meta)
		}
		if want := fmt.Sprintln("Installed-Size:", len(parts[1].data)); !strings.Contains(meta["control"], want) {
			t.Errorf("%s lacks the compressed %s", p.Name, want)
		}
	}
}

func TestAFeedIsReproducibleAndDropsOldPackages(t *testing.T) {
	key := usign.Generate()
	first, second := writeFeed(t, key), writeFeed(t, key)
	newer := second
	newer.Version = "1.2.3-r5"
	check(t, errors.Join(newer.Write("x86_64", program), second.Write("x86_64", program)))
	expectFiles(t, filesIn(t, second.Dir), filesIn(t, first.Dir))
}

func TestNoIndexHasALengthThatOldUsignGetsWrong(t *testing.T) {
	for n := range 256 {
		padded := len(padForUsign(make([]byte, n)))
		if (64+padded)%128 == 110 || (64+padded)%128 == 111 {
			t.Errorf("%d bytes became %d", n, padded)
		}
	}
}

func TestAPKTrustsTheIndexOnlyWithOurKey(t *testing.T) {
	if FindAPK() == "" {
		t.Skip("needs apk 3 on PATH")
	}
	f, other := writeFeed(t, usign.Generate()), writeFeed(t, usign.Generate())
	verify := func(keys Feed) ([]byte, error) {
		return exec.Command(f.APK, "verify", "--keys-dir", filepath.Join(keys.Dir, "keys"), filepath.Join(f.Dir, "x86_64/packages.adb")).CombinedOutput()
	}
	if output, err := verify(f); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
	if _, err := verify(other); err == nil {
		t.Error("another key will do")
	}
}

func FuzzOpenADB(f *testing.F) {
	f.Add([]byte("ADB.indx\x07\x00\x00\x00abc\x00"))
	f.Add([]byte("ADBd\x03\x00"))
	f.Fuzz(func(t *testing.T, adb []byte) {
		plain, schema, body, err := openADB(adb)
		if err == nil && (len(schema) != 4 || !bytes.Contains(plain, body)) {
			t.Errorf("found %q and %q in %q", schema, body, plain)
		}
	})
}
