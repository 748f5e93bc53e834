// Package setup is what can be done to a node's files, with or without a
// running daemon.
package setup

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/config"
	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
	"meshcluster/internal/openwrt"
	"meshcluster/internal/role"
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

// Config reads the configuration, fills in the node's name, and drops what needs
// a role that is not installed.
func (r Root) Config() (*config.Config, error) {
	c, _, err := r.load()
	return c, err
}

func (r Root) load() (c *config.Config, warnings []string, err error) {
	if c, err = config.Load(r.ConfigFile(), openwrt.Platform(string(r))); err != nil {
		return nil, nil, err
	}
	if c.Node.Name == "" {
		c.Node.Name = hostName()
	}
	return c, role.Installed(string(r)).Trim(c), nil
}

// Check reads the configuration and the identity. Its warnings are about
// sections that are valid but have no effect.
func (r Root) Check() (warnings []string, err error) {
	_, warnings, configErr := r.load()
	_, stateErr := r.Store().Load()
	return warnings, errors.Join(configErr, stateErr)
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

// Leave forgets the mesh. A manager holds the only copy of the mesh's key, so
// one with other members leaves only by force.
func (r Root) Leave(force bool) error {
	state, err := r.Store().Load()
	if err == nil && !force && state.Manager != nil && len(state.Manager.Registry) > 1 {
		return fmt.Errorf("this node manages a mesh of %d nodes, which without it can admit no node and change no setting, "+
			"ever again: use --force to leave all the same", len(state.Manager.Registry))
	}
	return r.Store().Leave()
}

// Undo takes the node out of the kernel, and out of OpenWrt's configuration.
func (r Root) Undo() error {
	if err := errors.Join(kernel.Cleanup(), openwrt.Undo(string(r))); err != nil {
		return fmt.Errorf("not all is cleaned up: %w", err)
	}
	return nil
}
