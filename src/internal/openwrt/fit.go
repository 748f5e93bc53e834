package openwrt

import (
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"

	"meshcluster/internal/atomicfile"
	"meshcluster/internal/config"
	"meshcluster/internal/mesh"
)

// The package's own keep.d file goes with the package at a sysupgrade, so a
// second one would lose the identity. This file keeps itself too. It cannot be
// in the package: opkg refuses to install over the copy that was kept.
const (
	keepFile = "/lib/upgrade/keep.d/meshcluster-identity"
	keepList = keepFile + "\n/etc/meshcluster/\n/etc/config/meshcluster\n"
)

// Node is what OpenWrt has to make room for.
type Node struct {
	Config *config.Config // as it was read, without WithWAN
	Plan   mesh.Plan      // zero until the node is a member
	// Resolvers are the mesh's, while the node's own programs reach the internet
	// through another node.
	Resolvers []netip.Addr
}

// Fit makes our sections what the node needs, and reloads the services whose
// files that changes. It returns the names of those files.
func Fit(root string, n Node) (changed []string, err error) {
	unlock, err := lock(root)
	if err != nil {
		return nil, err
	}
	defer unlock()
	s, err := readSystem(root)
	if err != nil {
		return nil, err
	}
	wanted := s.sections(n)
	var errs []error
	for _, service := range services {
		edited, err := service.set(root, wanted[service.file])
		if edited {
			changed = append(changed, service.file)
		}
		errs = append(errs, err)
	}
	return changed, errors.Join(append(errs,
		atomicfile.Write(under(root, keepFile), []byte(keepList), 0o644),
		s.setResolvers(root, n))...)
}

// Undo removes all that Fit added. It does nothing off OpenWrt.
func Undo(root string) error {
	if Platform(root) != config.OpenWrt {
		return nil
	}
	unlock, err := lock(root)
	if err != nil {
		return err
	}
	defer unlock()
	var errs []error
	for _, service := range services {
		_, err := service.set(root, nil)
		errs = append(errs, err)
	}
	// With no netifd to ask, there are no resolvers either.
	if interfaces, err := readInterfaces(root); err == nil {
		errs = append(errs, offerResolvers(root, interfaces, nil))
	}
	return errors.Join(append(errs, remove(under(root, keepFile)))...)
}

// remove looks first, because a read-only flash refuses even what is not there.
func remove(path string) error {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return os.Remove(path)
}

func lock(root string) (unlock func(), err error) {
	path := under(root, "var/lock/meshcluster.lock")
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(path, os.O_RDONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX); err != nil {
		f.Close()
		return nil, err
	}
	return func() { f.Close() }, nil
}
