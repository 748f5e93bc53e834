// Package role says which of the four roles a node has. One executable holds
// them all; on OpenWrt each role's package installs a link to it.
package role

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"meshcluster/internal/config"
)

// Role is the name of a role's package, and of its command.
type Role string

// The roles.
const (
	Router    Role = "meshcluster-router"
	Access    Role = "meshcluster-access"
	Relay     Role = "meshcluster-relay"
	Bootstrap Role = "meshcluster-bootstrap"
)

// Set is the roles of a node.
type Set struct {
	root   string
	absent []Role
}

// Installed finds the roles whose links exist. Off OpenWrt, a node has all four.
func Installed(root string) Set {
	s := Set{root: root}
	if !exists(root, "etc/openwrt_release") {
		return s
	}
	for _, r := range []Role{Router, Access, Relay, Bootstrap} {
		if !exists(root, "usr/sbin/"+string(r)) {
			s.absent = append(s.absent, r)
		}
	}
	return s
}

// Missing says which of the wanted roles are absent, and the command that
// installs them. Both are empty if none is.
func (s Set) Missing(wanted ...Role) (names, command string) {
	var packages []string
	for _, r := range wanted {
		if slices.Contains(s.absent, r) {
			packages = append(packages, string(r))
		}
	}
	if packages == nil {
		return "", ""
	}
	return strings.Join(packages, " and "), InstallCommand(s.root, packages...)
}

// Runnable fails unless the node has the roles that every node needs.
func (s Set) Runnable() error {
	if names, command := s.Missing(Router, Bootstrap); names != "" {
		return fmt.Errorf("a node cannot run without %s: run '%s'", names, command)
	}
	return nil
}

// Trim drops the sections that need a role which is absent.
func (s Set) Trim(c *config.Config) (warnings []string) {
	if names, command := s.Missing(Access, Relay); names != "" && len(c.Access) > 0 {
		c.Access = nil
		warnings = append(warnings, fmt.Sprintf("the access sections are ignored without %s: run '%s'", names, command))
	}
	return warnings
}

// InstallCommand is how an operator installs packages on OpenWrt.
func InstallCommand(root string, packages ...string) string {
	if UsesAPK(root) {
		return "apk update && apk add " + strings.Join(packages, " ")
	}
	return "opkg update && opkg install " + strings.Join(packages, " ")
}

// UsesAPK reports whether apk has replaced opkg, as it has from OpenWrt 25.12.
func UsesAPK(root string) bool { return exists(root, "lib/apk/db/installed") }

// exists does not follow a link, which may lead out of the root.
func exists(root, path string) bool {
	_, err := os.Lstat(filepath.Join(root+"/", path))
	return err == nil
}
