package pack

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"strings"
)

// withFunctions starts a script that leaves its work to OpenWrt's own
// default_postinst or default_prerm, which start and stop the service.
const withFunctions = `#!/bin/sh
[ "$IPKG_NO_SCRIPT" != 1 ] && [ -s "$IPKG_INSTROOT/lib/functions.sh" ] || exit 0
. "$IPKG_INSTROOT/lib/functions.sh"
`

// opkgFeed returns the .ipk files and their index.
func (f Feed) opkgFeed(arch string, packages []contents) (files []file) {
	var index []byte
	for _, c := range packages {
		arch := arch
		if c.portable {
			arch = "all"
		}
		name := fmt.Sprintf("%s_%s_%s.ipk", c.Name, f.Version, arch)
		data := f.archiveTree(c.files)
		// opkg refuses a package that is larger than the free flash. That compresses,
		// so the plain size would bar upgrades that fit.
		fields, description := f.controlFields(arch, c, len(data)), "Description: "+c.Title+"\n"
		ipk := f.ipk(c, fields+description, data)
		files = append(files, file{name, 0o644, ipk})
		index = fmt.Appendf(index, "%sFilename: %s\nSize: %d\nSHA256sum: %x\n%s\n", fields, name, len(ipk), sha256.Sum256(ipk), description)
	}
	index = padForUsign(index)
	return append(files,
		file{"Packages", 0o644, index},
		file{"Packages.gz", 0o644, compress(index)},
		file{"Packages.sig", 0o644, f.Key.Sign(index)})
}

// padForUsign avoids the two lengths at which an old usign's SHA-512 is wrong.
func padForUsign(index []byte) []byte {
	if n := (64 + len(index)) % 128; n == 110 || n == 111 {
		return append(index, "\n\n"...)
	}
	return index
}

func (f Feed) controlFields(arch string, c contents, size int) string {
	var b strings.Builder
	fmt.Fprintf(&b, "Package: %s\nVersion: %s\n", c.Name, f.Version)
	if len(c.Depends) > 0 {
		fmt.Fprintf(&b, "Depends: %s\n", strings.Join(c.Depends, ", "))
	}
	fmt.Fprintf(&b, "License: %s\nSection: %s\nMaintainer: %s\nArchitecture: %s\nInstalled-Size: %d\n", license, c.Section, maintainer, arch, size)
	return b.String()
}

func (f Feed) ipk(c contents, control string, data []byte) []byte {
	meta := []file{
		{"control", 0o644, []byte(control)},
		{"postinst", 0o755, []byte(withFunctions + `default_postinst "$0" "$@"` + "\n")},
		{"prerm", 0o755, []byte(withFunctions + `default_prerm "$0" "$@"` + "\n")},
	}
	for hook, name := range map[string]string{"postinst": "postinst-pkg", "prerm": "prerm-pkg", "postrm": "postrm"} {
		if text, ok := c.hooks[hook]; ok {
			meta = append(meta, file{name, 0o755, []byte(text)})
		}
	}
	if configs := c.configs(); len(configs) > 0 {
		meta = append(meta, file{"conffiles", 0o644, pathList(configs)})
	}
	return f.archive([]file{
		{"debian-binary", 0o644, []byte("2.0\n")},
		{"data.tar.gz", 0o644, data},
		{"control.tar.gz", 0o644, f.archiveTree(meta)},
	})
}

// archiveTree includes the folders, since opkg makes none by itself.
func (f Feed) archiveTree(files []file) []byte {
	return f.archive(append([]file{{mode: fs.ModeDir | 0o755}}, withFolders(files)...))
}

// archive makes a gzipped tar in GNU's format, since opkg cannot read PAX.
func (f Feed) archive(files []file) []byte {
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	for _, entry := range files {
		header := &tar.Header{Format: tar.FormatGNU, Name: "./" + entry.path, Mode: int64(entry.mode.Perm()), ModTime: f.Time}
		var body []byte
		switch entry.mode.Type() {
		case fs.ModeDir:
			header.Typeflag, header.Name = tar.TypeDir, strings.TrimSuffix(header.Name, "/")+"/"
		case fs.ModeSymlink:
			header.Typeflag, header.Linkname = tar.TypeSymlink, string(entry.data)
		default:
			header.Size, body = int64(len(entry.data)), entry.data
		}
		must(w.WriteHeader(header))
		_, err := w.Write(body)
		must(err)
	}
	must(w.Close())
	return compress(b.Bytes())
}

func compress(data []byte) []byte {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, err := w.Write(data)
	must(err)
	must(w.Close())
	return b.Bytes()
}

// must is for writes to memory, which only a mistake in this file can make fail.
func must(err error) {
	if err != nil {
		panic(err)
	}
}
