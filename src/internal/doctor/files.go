package doctor

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/config"
	"meshcluster/internal/openwrt"
	"meshcluster/internal/role"
	"meshcluster/internal/uci"
)

// minFree is room for a new copy of the identity and of OpenWrt's settings.
const minFree = 64 << 10

func checkConfig(n *node) []Finding {
	switch {
	case n.configErr != nil:
		return []Finding{found(Fault, n.editConfig(), "%v", n.configErr)}
	case len(n.config.Backbones) == 0:
		return []Finding{found(Warning, n.editConfig(), "there is no backbone section, so this node can have no neighbours")}
	}
	return nil
}

func checkIdentity(n *node) []Finding {
	switch {
	case errors.Is(n.stateErr, identity.ErrDamaged):
		return []Finding{found(Fault, "meshcluster leave && meshcluster join INVITE", "%v", n.stateErr)}
	case n.stateErr != nil:
		return []Finding{found(Fault, "ls -l "+n.root.Store().Dir, "the identity cannot be read: %v", n.stateErr)}
	}
	return nil
}

func checkFlash(n *node) []Finding {
	dir := n.root.Path("etc")
	var fs unix.Statfs_t
	switch err := unix.Statfs(dir, &fs); {
	case err != nil:
		return nil // checkConfig has more to say
	case fs.Flags&unix.ST_RDONLY != 0:
		return []Finding{found(Warning, "mount -o remount,rw "+n.either("/overlay", "/"), "%s is read-only, so no change can be stored", dir)}
	case fs.Blocks > 0 && fs.Bfree*uint64(fs.Bsize) < minFree:
		return []Finding{found(Warning, "du -ax "+n.either("/overlay", dir)+" | sort -n | tail", "%s is full, so no change can be stored: remove something", dir)}
	}
	return nil
}

func checkRoles(n *node) (findings []Finding) {
	roles := role.Installed(string(n.root))
	if names, command := roles.Missing(role.Router, role.Bootstrap); names != "" {
		findings = append(findings, found(Fault, command, "a node cannot run without %s", names))
	}
	if names, command := roles.Missing(role.Access, role.Relay); names != "" {
		// n.config has lost the sections in question.
		if c, err := config.Load(n.root.ConfigFile(), config.OpenWrt); err == nil && len(c.Access) > 0 {
			findings = append(findings, found(Warning, command+" && service meshcluster reload", "the access sections are ignored without %s", names))
		}
	}
	return findings
}

func checkFirewall(n *node) (findings []Finding) {
	if n.configErr != nil || n.state.Grant == nil && n.state.Invite == nil {
		return nil // nothing has been added yet
	}
	for _, f := range openwrt.Check(string(n.root), n.config) {
		findings = append(findings, found(Fault, f.Remedy, "%s", f.Problem))
	}
	return findings
}

// uciFile reads one of OpenWrt's files. One that is missing or broken is empty.
func (n *node) uciFile(name string) *uci.File {
	text, _ := os.ReadFile(n.root.Path("etc/config/" + name))
	if f, err := uci.Parse(name, text); err == nil {
		return f
	}
	return &uci.File{}
}
