package doctor

import (
	"meshcluster/internal/version"
	"meshcluster/internal/view"
)

func checkDaemon(n *node) []Finding {
	switch {
	case n.status == nil:
		return []Finding{found(Fault, n.either("service meshcluster enable && service meshcluster restart", "meshcluster run"), "the daemon is not running")}
	case n.status.Version != version.Number:
		return []Finding{found(Warning, n.either("service meshcluster restart", "meshcluster run"),
			"the daemon is version %s, and %s is installed: restart it", n.status.Version, version.Number)}
	}
	return nil
}

func checkMembership(n *node) []Finding {
	switch {
	case n.stateErr == nil && n.state.Grant == nil && n.state.Invite == nil:
		return []Finding{found(Warning, "meshcluster create  # or: meshcluster join INVITE", "this node is in no mesh")}
	case n.status != nil && n.status.State == view.Joining:
		return []Finding{found(Warning, "meshcluster doctor  # on the manager", "this node has not joined yet: %s", n.status.Detail)}
	}
	return nil
}

// checkGateway finds no fault, since a mesh without the internet is still a LAN.
func checkGateway(n *node) (findings []Finding) {
	if n.status == nil || n.status.State != view.Member {
		return nil
	}
	for _, d := range n.status.Devices {
		if d.Crossed {
			findings = append(findings, found(Warning, "bridge link  # then part them, with a VLAN or another switch",
				"a backbone and the client ports of %s share a switch", d.Name))
		}
		for _, u := range n.config.Uplinks {
			if d.Role == "uplink" && d.State == "dead" && d.Name == u.Device {
				findings = append(findings, found(Warning, "ping -c 3 -I "+d.Name+" "+u.Probes[0].String(),
					"the uplink %s is up, but none of %v answers through it", d.Name, u.Probes))
			}
		}
	}
	if !n.status.Online {
		findings = append(findings, found(Warning, "meshcluster neighbors  # and, on a node with an uplink: meshcluster doctor",
			"no gateway is in reach, so there is no internet"))
	}
	return findings
}
