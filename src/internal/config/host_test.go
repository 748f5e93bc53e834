package config

import (
	"fmt"
	"strings"
	"testing"

	"meshcluster/internal/mesh"
)

func TestHosts(t *testing.T) {
	c := mustParse(t, `
config host
	option mac 02-00-5E-00-53-01
	option ip 10.50.0.10
	option ip6 ::10
	option name printer
config host
	option mac 02:00:5e:00:53:02
	option ip6 2001:db8:5::11
config mesh
	option client_range 10.50.0.0/24
	option client_prefix6 2001:db8:5::/64
	list dns 2001:db8::53
	list dhcp_server '10.50.0.2 2001:db8:5::2'
`).Mesh
	got := fmt.Sprint(c.Hosts[0], c.Hosts[0].Addr(c.Plan, mesh.IPv6), c.Hosts[1].Addr(c.Plan, mesh.IPv6), c.DNS, c.DHCPServers)
	if want := "{02:00:5e:00:53:01 10.50.0.10 ::10 printer} 2001:db8:5::10 2001:db8:5::11 [2001:db8::53] [10.50.0.2 2001:db8:5::2]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestFaultyHosts(t *testing.T) {
	const a, b = "config host|option mac 02:00:00:00:00:01|", "|config host|option mac 02:00:00:00:00:02|"
	for text, want := range map[string]string{
		"config host|option name pc":               "f:1: this host section names no MAC",
		"config host|option mac 01:00:5e:00:00:01": "f:2: mac: ",
		a:                              "f:1: this host section gives its MAC nothing",
		a + "option ip 10.212.0.1":     "f:3: ip: no client can have 10.212.0.1; allowed: 10.212.0.2 to 10.212.255.254",
		a + "option ip 10.212.255.255": "f:3: ip: no client",
		a + "option ip 192.168.1.2":    "f:3: ip: no client",
		a + "option ip6 ::1":           "f:3: ip6: ",
		a + "option ip6 2001:db8::5":   "f:3: ip6: 2001:db8::5 is not in client_prefix6",
		a + "option name '<b>'":        "f:3: name: ",
		a + "option name x|" + a + "option name y":              "f:5: mac: line 2 has this one already",
		a + "option ip 10.212.0.9" + b + "option ip 10.212.0.9": "f:6: ip: line 3 has",
		a + "option ip6 ::9" + b + "option ip6 ::0:9":           "f:6: ip6: line 3 has",
	} {
		if _, err := Parse("f", []byte(strings.ReplaceAll(text, "|", "\n")), Linux); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}
