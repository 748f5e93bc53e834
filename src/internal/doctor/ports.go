package doctor

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"meshcluster/internal/config"
	"meshcluster/internal/control"
	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/dhcpsock"
	"meshcluster/internal/socket"
)

const (
	dhcpPort  = 67
	vxlanPort = 4790
)

// checkPorts opens each port as the daemon would, since whether two programs can
// share one depends on options that /proc does not show.
func checkPorts(n *node) (findings []Finding) {
	var backbones []string
	for _, b := range n.config.Backbones {
		if link, err := net.InterfaceByName(b.Device); err == nil && taken(socket.ListenControl(b.Device, link.Index)) {
			backbones = append(backbones, b.Device)
		}
	}
	// The daemon's own sockets are in the way as well, one on each device.
	if others, own := n.holders(mesh.ControlPort); own < len(backbones) {
		findings = n.inUse(mesh.ControlPort, "routing", others)
	}
	if slices.ContainsFunc(n.config.Access, func(a config.Access) bool { return taken(dhcpsock.Listen(a.Device)) }) {
		others, _ := n.holders(dhcpPort)
		findings = append(findings, n.inUse(dhcpPort, "DHCP", others)...)
	}
	if lacksLinkKind("ip6tnl") {
		others, _ := n.holders(vxlanPort)
		if link, err := net.InterfaceByName(kernel.Tunnel); err != nil || link.Flags&net.FlagUp == 0 {
			findings = append(findings, n.inUse(vxlanPort, "the tunnel", others)...)
		}
	}
	return findings
}

func taken(c io.Closer, err error) bool {
	if err == nil {
		c.Close()
	}
	return errors.Is(err, syscall.EADDRINUSE)
}

// process is zero for a socket of the kernel's, or of a process out of sight.
type process struct{ pid, name string }

func (n *node) inUse(port int, purpose string, holders []process) (findings []Finding) {
	for _, p := range holders {
		who, remedy := fmt.Sprintf("%s (process %s)", p.name, p.pid), "kill "+p.pid
		_, notService := os.Stat(n.root.Path("etc/init.d/" + p.name))
		switch {
		case p == process{}:
			who, remedy = "the kernel, or a process that cannot be seen", "ip -d link; netstat -lnup"
		case p.name == "dnsmasq" && port == dhcpPort && n.openwrt:
			remedy = "uci set dhcp.@dnsmasq[0].nonwildcard=1 && uci commit dhcp && service dnsmasq restart"
		case n.openwrt && notService == nil && plainWord(p.name):
			remedy = fmt.Sprintf("service %s stop && service %[1]s disable", p.name)
		}
		findings = append(findings, found(Fault, remedy, "UDP port %d, for %s, is in use by %s", port, purpose, who))
	}
	return findings
}

// plainWord keeps a name that a process chose for itself from steering a shell.
func plainWord(s string) bool {
	return s != "" && strings.Trim(s, "abcdefghijklmnopqrstuvwxyz0123456789-_") == ""
}

// holders lists the others that have bound a UDP port, and counts the daemon's
// sockets on it.
func (n *node) holders(port int) (others []process, own int) {
	sockets := socketsOn(port)
	if len(sockets) == 0 {
		return nil, 0
	}
	lock, _ := os.Stat(control.LockFile(n.root.RunDir())) // if nil, no process has it
	unclaimed := slices.Clone(sockets)
	folders, _ := filepath.Glob("/proc/[0-9]*")
	for _, folder := range folders {
		files, _ := filepath.Glob(folder + "/fd/*")
		held := slices.DeleteFunc(slices.Clone(files), func(file string) bool {
			target, _ := os.Readlink(file)
			unclaimed = slices.DeleteFunc(unclaimed, func(s string) bool { return s == target })
			return !slices.Contains(sockets, target)
		})
		switch {
		case len(held) == 0:
		case slices.ContainsFunc(files, func(file string) bool {
			info, err := os.Stat(file)
			return err == nil && os.SameFile(info, lock)
		}):
			own += len(held)
		default:
			name, _ := os.ReadFile(folder + "/comm")
			others = append(others, process{filepath.Base(folder), strings.TrimSpace(string(name))})
		}
	}
	if len(unclaimed) > 0 {
		others = append(others, process{})
	}
	return others, own
}

// socketsOn names the UDP sockets on a port as the links in /proc/PID/fd do.
func socketsOn(port int) (sockets []string) {
	const localColumn, inodeColumn = 1, 9
	for _, table := range []string{"udp", "udp6"} {
		text, _ := os.ReadFile("/proc/thread-self/net/" + table)
		for line := range strings.Lines(string(text)) {
			if f := strings.Fields(line); len(f) > inodeColumn && strings.HasSuffix(f[localColumn], fmt.Sprintf(":%04X", port)) {
				sockets = append(sockets, "socket:["+f[inodeColumn]+"]")
			}
		}
	}
	return sockets
}
