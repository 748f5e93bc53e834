package pack

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// FindAPK returns the path of apk 3, or nothing if there is none on PATH.
func FindAPK() string {
	apk := exec.Command("apk", "--version")
	if version, _ := apk.Output(); !strings.HasPrefix(string(version), "apk-tools 3.") {
		return ""
	}
	return apk.Path
}

// apkFeed returns the .apk files and their index, and the key that verifies it.
func (f Feed) apkFeed(arch string, packages []contents) (files []file, key file, err error) {
	work, err := os.MkdirTemp("", "meshpack")
	if err != nil {
		return nil, key, err
	}
	defer os.RemoveAll(work)

	// apk records owners by their names in its root. Calling ourselves root there
	// saves fakeroot.
	err = writeTree(work, []file{
		{"etc/passwd", 0o644, fmt.Appendf(nil, "root:x:%d:%d::/:\n", os.Getuid(), os.Getgid())},
		{"etc/group", 0o644, fmt.Appendf(nil, "root:x:%d:\n", os.Getgid())},
	})
	if err != nil {
		return nil, key, err
	}

	mkndx := []string{"mkndx", "--allow-untrusted"}
	for _, c := range packages {
		apk, err := f.mkpkg(work, arch, c)
		if err != nil {
			return nil, key, err
		}
		files, mkndx = append(files, apk), append(mkndx, apk.path)
	}
	index, err := f.runAPK(work, "packages.adb", mkndx)
	if err != nil {
		return nil, key, err
	}
	signer, err := newADBKey(f.Key.Seed())
	if err != nil {
		return nil, key, err
	}
	if index.data, err = signer.sign(index.data); err != nil {
		return nil, key, err
	}
	key = file{path: "meshcluster-" + f.Key.ID() + ".pem", mode: 0o644}
	key.data, err = signer.publicFile()
	return append(files, index), key, err
}

func (f Feed) mkpkg(work, arch string, c contents) (file, error) {
	if c.portable {
		arch = "noarch"
	}
	args := []string{"mkpkg", "--no-xattrs", "--files", c.Name}
	for _, info := range []string{
		"name:" + c.Name, "version:" + f.Version, "description:" + c.Title, "arch:" + arch,
		"license:" + license, "maintainer:" + maintainer, "depends:" + strings.Join(c.Depends, " "),
	} {
		args = append(args, "--info", info)
	}

	staged := []file{{path: c.Name, mode: os.ModeDir | 0o755}}
	for _, entry := range slices.Concat(c.files, c.apkRecords()) {
		entry.path = c.Name + "/" + entry.path
		staged = append(staged, entry)
	}
	scripts := c.apkScripts()
	for _, event := range slices.Sorted(maps.Keys(scripts)) {
		name := c.Name + "." + event
		staged = append(staged, file{name, 0o755, []byte(scripts[event])})
		args = append(args, "--script", event+":"+name)
	}
	if err := writeTree(work, staged); err != nil {
		return file{}, err
	}
	return f.runAPK(work, c.Name+"-"+f.Version+".apk", args)
}

// apkRecords are the lists that OpenWrt's scripts and sysupgrade read, which opkg
// keeps by itself.
func (c contents) apkRecords() []file {
	stem := "lib/apk/packages/" + c.Name
	records := []file{{stem + ".list", 0o644, pathList(c.files)}}
	configs := c.configs()
	if len(configs) == 0 {
		return records
	}
	var sums []byte
	for _, f := range configs {
		sums = fmt.Appendf(sums, "/%s %x\n", f.path, sha256.Sum256(f.data))
	}
	return append(records, file{stem + ".conffiles", 0o644, pathList(configs)}, file{stem + ".conffiles_static", 0o644, sums})
}

// apkScripts runs the hooks in the order that the SDK's packages do.
func (c contents) apkScripts() map[string]string {
	start := withFunctions + "export pkgname=" + c.Name + "\n"
	scripts := map[string]string{
		"post-install":  start + "default_postinst\n" + c.hooks["postinst"],
		"post-upgrade":  start + "export PKG_UPGRADE=1\ndefault_postinst\n" + c.hooks["postinst"],
		"pre-deinstall": start + "default_prerm\n" + c.hooks["prerm"],
	}
	if text, ok := c.hooks["postrm"]; ok {
		scripts["post-deinstall"] = text
	}
	return scripts
}

func (f Feed) runAPK(work, output string, args []string) (file, error) {
	apk := exec.Command(f.APK, append(args, "--root", work, "--output", output)...)
	apk.Dir = work
	apk.Env = append(os.Environ(), fmt.Sprint("SOURCE_DATE_EPOCH=", f.Time.Unix()))
	if text, err := apk.CombinedOutput(); err != nil {
		return file{}, fmt.Errorf("apk %s: %w\n%s", args[0], err, text)
	}
	data, err := os.ReadFile(filepath.Join(work, output))
	return file{output, 0o644, data}, err
}
