// Package setup is what can be done to a node's files, with or without a
// running daemon.
package setup

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/config"
	"meshcluster/internal/mesh"
	"meshcluster/internal/openwrt"
)

// Root is the folder that stands for "/" in every path.
type Root string

// Path prefixes a path with the root.
func (r Root) Path(path string) string { return filepath.Join(cmp.Or(string(r), "/"), path) }

// ConfigFile is the operator's configuration.
func (r Root) ConfigFile() string { return r.Path("etc/config/meshcluster") }

// Store holds what survives a reboot.
func (r Root) Store() identity.Store { return identity.Store{Dir: r.Path("etc/meshcluster")} }

// RunDir holds what survives only a restart of the daemon.
func (r Root) RunDir() string { return r.Path("var/run/meshcluster") }

// Config reads the configuration, and fills in the node's name.
func (r Root) Config() (*config.Config, error) {
	c, err := config.Load(r.ConfigFile(), openwrt.Platform(string(r)))
	if err == nil && c.Node.Name == "" {
		c.Node.Name = hostName()
	}
	return c, err
}

func hostName() string {
	name, _ := os.Hostname() // CleanName has a name for none
	return identity.CleanName(name)
}

// Create founds a mesh with the configuration's settings, or with the defaults
// if there is no configuration yet.
func (r Root) Create() (identity.State, error) {
	c, err := r.Config()
	if errors.Is(err, fs.ErrNotExist) {
		return r.Store().Create(hostName(), mesh.DefaultSettings())
	}
	if err != nil {
		return identity.State{}, err
	}
	return r.Store().Create(c.Node.Name, c.Mesh)
}

// Join stores an invite as it was pasted.
func (r Root) Join(text string) (identity.Invite, error) {
	invite, err := identity.ParseInvite(text)
	if err != nil {
		return identity.Invite{}, err
	}
	return invite, r.Store().Join(invite)
}
