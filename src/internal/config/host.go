package config

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"meshcluster/internal/mesh"
	"meshcluster/internal/uci"
)

func (r *reader) host(s *uci.Section) {
	var h mesh.Host
	faults := len(r.errs)
	r.options(s, options{
		"mac":  one(&h.MAC, deviceMAC),
		"ip":   one(&h.IP, hostAddress),
		"ip6":  one(&h.IP6, addressOrSuffix),
		"name": one(&h.Name, hostName),
	})
	switch {
	case len(r.errs) > faults || r.partial:
	case !h.MAC.Unicast():
		r.fail(s.Line, errors.New("this host section names no MAC; add option mac '02:00:5e:00:53:01'"))
	case h == mesh.Host{MAC: h.MAC}:
		r.fail(s.Line, errors.New("this host section gives its MAC nothing; add option ip, ip6 or name"))
	case len(r.hosts) == mesh.MaxHosts:
		r.fail(s.Line, fmt.Errorf("too many host sections; at most %d are allowed", mesh.MaxHosts))
	default:
		r.Mesh.Hosts, r.hosts = append(r.Mesh.Hosts, h), append(r.hosts, s)
	}
}

// checkHosts runs last, since the mesh section may follow the hosts.
func (r *reader) checkHosts() {
	plan := r.Mesh.Plan
	lines := map[any]int{}
	for i, h := range r.Mesh.Hosts {
		s := r.hosts[i]
		once := func(option string, value any) {
			if first, taken := lines[value]; taken {
				r.fail(lineOf(s, option), fmt.Errorf("%s: line %d has this one already; each host needs its own", option, first))
			}
			lines[value] = lineOf(s, option)
		}
		once("mac", h.MAC)
		if h.IP.IsValid() {
			if once("ip", h.IP); !plan.Assignable(h.IP) {
				r.fail(lineOf(s, "ip"), fmt.Errorf("ip: no client can have %v; allowed: %v to %v, from client_range",
					h.IP, plan.Router().Next(), mesh.Nth(plan.Clients, mesh.Size(plan.Clients)-2)))
			}
		}
		if h.IP6.IsValid() {
			a := h.IP6.As16()
			if once("ip6", [8]byte(a[8:])); !mesh.IsSuffix(h.IP6) && !plan.Global.Contains(h.IP6) {
				r.fail(lineOf(s, "ip6"), fmt.Errorf("ip6: %v is not in client_prefix6; leave the prefix out, as in ::10", h.IP6))
			}
		}
	}
}

func deviceMAC(text string) (mac mesh.MAC, err error) {
	if mac.UnmarshalText([]byte(text)) != nil || !mac.Unicast() {
		err = fmt.Errorf("%s is not the MAC of a device; allowed: one such as 02:00:5e:00:53:01", uci.Excerpt(text))
	}
	return mac, err
}

func addressOrSuffix(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	a := addr.As16()
	if err != nil || !addr.Is6() || addr.Is4In6() || addr.Zone() != "" || [7]byte(a[8:]) == [7]byte{} && a[15] < 2 {
		return addr, fmt.Errorf("%s is not a client's IPv6 address; allowed: its second half, from ::2 on, or all of it", uci.Excerpt(text))
	}
	return addr, nil
}

func hostName(text string) (string, error) {
	if text == "" || mesh.CleanHostName(text) != text || strings.HasPrefix(text, "-") {
		return "", fmt.Errorf("%s is not a host name; allowed: 1 to %d letters, digits, dots, - and _", uci.Excerpt(text), maxName)
	}
	return text, nil
}
