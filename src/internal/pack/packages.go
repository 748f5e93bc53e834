// Package pack writes OpenWrt packages and their signed feed without OpenWrt's
// SDK. The same sources, key and Go release give the same bytes.
package pack

import (
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

const (
	executable = "usr/sbin/meshcluster"
	configDir  = "etc/config"
	recipeDir  = "package/meshcluster"

	license    = "MIT"
	maintainer = "The meshcluster authors"
)

// Package describes one package. A test holds these equal to the SDK's recipe.
type Package struct {
	Name    string
	Title   string
	Section string
	Depends []string

	portable bool   // the same for every architecture
	program  bool   // holds the executable
	role     bool   // holds a link to the executable, under the package's name
	tree     string // a folder of the checkout that is installed as it lies
	scripts  string // names the files NAME.postinst, NAME.prerm and NAME.postrm in recipeDir
}

// Packages lists each package after those that it depends on.
var Packages = []Package{
	{Name: "meshcluster", Title: "Self-configuring mesh with many gateways", Section: "net",
		Depends: []string{"firewall4", "ubus"}, program: true, tree: "files", scripts: "base"},
	{Name: "meshcluster-router", Title: "Mesh routes, tunnels and gateways", Section: "net",
		Depends: []string{"meshcluster", "kmod-ip6-tunnel", "kmod-nf-conntrack-netlink", "kmod-nfnetlink-log", "kmod-nft-core", "kmod-nft-nat"},
		role:    true, scripts: "role"},
	{Name: "meshcluster-bootstrap", Title: "Mesh enrolment and settings", Section: "net",
		Depends: []string{"meshcluster-router"}, role: true, scripts: "role"},
	{Name: "meshcluster-access", Title: "Mesh access for clients", Section: "net",
		Depends: []string{"meshcluster-router", "kmod-nft-bridge"}, role: true, scripts: "role"},
	{Name: "meshcluster-relay", Title: "DHCP for the clients of a mesh", Section: "net",
		Depends: []string{"meshcluster-access"}, role: true, scripts: "role"},
	{Name: "luci-app-meshcluster", Title: "Mesh status in LuCI", Section: "luci",
		Depends: []string{"meshcluster", "luci-base"}, portable: true, tree: "luci-app-meshcluster", scripts: "luci"},
}

// file is a regular file, a folder or a symbolic link, by its path from the root.
type file struct {
	path string
	mode fs.FileMode
	data []byte // of a link, its target
}

func (f file) isConfig() bool { return path.Dir(f.path) == configDir }

// contents is what a package holds.
type contents struct {
	Package
	files []file
	hooks map[string]string // by the names that OpenWrt's recipes use
}

func (p Package) gather(checkout string, program []byte) (c contents, err error) {
	c = contents{Package: p, hooks: map[string]string{}}
	if p.tree != "" {
		if c.files, err = readTree(filepath.Join(checkout, p.tree)); err != nil {
			return c, err
		}
	}
	if p.program {
		c.files = append(c.files, file{executable, 0o755, program})
	}
	if p.role {
		c.files = append(c.files, file{path.Join(path.Dir(executable), p.Name), fs.ModeSymlink | 0o777, []byte(path.Base(executable))})
	}
	for _, hook := range []string{"postinst", "prerm", "postrm"} {
		text, err := os.ReadFile(filepath.Join(checkout, recipeDir, p.scripts+"."+hook))
		if err == nil {
			c.hooks[hook] = string(text)
		} else if !os.IsNotExist(err) {
			return c, err
		}
	}
	return c, nil
}

// readTree keeps no more of a file's mode than git does, so that the umask of
// a checkout changes nothing.
func readTree(dir string) (files []file, err error) {
	tree := os.DirFS(dir)
	err = fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		f := file{path: name, mode: 0o644}
		if f.isConfig() {
			f.mode = 0o600 // it may come to hold a Wi-Fi key
		} else if info.Mode()&0o100 != 0 {
			f.mode = 0o755
		}
		f.data, err = fs.ReadFile(tree, name)
		files = append(files, f)
		return err
	})
	if err != nil {
		return nil, &fs.PathError{Op: "pack", Path: dir, Err: err}
	}
	return files, nil
}

// withFolders adds the folders that files are in, and puts each before its files.
func withFolders(files []file) []file {
	all := slices.Clone(files)
	for _, f := range files {
		for dir := path.Dir(f.path); dir != "."; dir = path.Dir(dir) {
			all = append(all, file{path: dir, mode: fs.ModeDir | 0o755})
		}
	}
	slices.SortFunc(all, func(a, b file) int { return strings.Compare(a.path, b.path) })
	return slices.CompactFunc(all, func(a, b file) bool { return a.path == b.path })
}

// pathList gives the absolute paths of the files, a line each.
func pathList(files []file) (list []byte) {
	for _, f := range files {
		list = append(list, "/"+f.path+"\n"...)
	}
	return list
}

func (c contents) configs() []file {
	return slices.DeleteFunc(slices.Clone(c.files), func(f file) bool { return !f.isConfig() })
}
