package config

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"
)

func TestGatewayOptions(t *testing.T) {
	c := mustParse(t, `
config uplink
	option device 'wan'
	option probe '203.0.113.1 2001:db8::1'
	option backup 'yes'
	option weight '3'
	option capacity '2.5'
	option nat6 'off'
	option allow_home '1'
	list announce '192.168.5.0/24'
config mesh 'mesh'
	option client_prefix6 '2001:db8:5::/64'
	option balance 'client'
	option encrypt 'on'`)
	want := Uplink{Device: "wan", Probes: addrs("203.0.113.1", "2001:db8::1"), Backup: true, Weight: 3, CapacityKbit: 2500,
		Routed: [2]bool{false, true}, AllowHome: true, Networks: []netip.Prefix{netip.MustParsePrefix("192.168.5.0/24")}}
	if !reflect.DeepEqual(c.Uplinks[0], want) || !c.Mesh.PerClient || !c.Mesh.Encrypt || c.Mesh.Plan.Clients6().String() != "2001:db8:5::/64" {
		t.Errorf("got %+v and %+v", c.Uplinks[0], c.Mesh)
	}
	for text, want := range map[string]uint32{"500kbit": 500, "20 Mbit/s": 20000, "1gbit": 1000000} {
		if got, err := capacity(text); got != want {
			t.Errorf("%s is %d, %v", text, got, err)
		}
	}
}

func TestGatewayFaults(t *testing.T) {
	for option, says := range map[string]string{
		"weight 0":                "from 1 to 100",
		"capacity 20MB":           "kbit, mbit or gbit",
		"announce 0.0.0.0/0":      "too large",
		"announce 192.168.5.1/24": `did you mean "192.168.5.0/24"`,
		"announce ff02::/16":      "reserved",
		"probe fe80::1":           "or an IPv6 one",
	} {
		_, err := Parse("f", []byte("config uplink\noption device wan\noption "+option), Linux)
		if err == nil || !strings.Contains(err.Error(), "f:3: ") || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: %v", option, err)
		}
	}
}
