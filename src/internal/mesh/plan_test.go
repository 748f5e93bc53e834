package mesh

import (
	"net/netip"
	"testing"
)

func TestAddressesLeadBackToTheirNode(t *testing.T) {
	p := Plan{ULA: netip.MustParsePrefix("fd12:3456:789a::/48"), Nodes: netip.MustParsePrefix("10.9.4.0/22")}
	for text, want := range map[string]NodeID{
		"10.9.5.2": 258, "fd12:3456:789a::102": 258, "fd12:3456:789a:1::102": 258,
		"10.9.4.0": 0, "10.9.8.1": 0, "fd12:3456:789a:2::102": 0, "fd12:3456:789a::1:102": 0,
	} {
		if id, ok := p.NodeOf(netip.MustParseAddr(text)); ok != (want != 0) || ok && id != want {
			t.Errorf("%s: %v, %v", text, id, ok)
		}
	}
	if last := p.IPv4(p.MaxNode()).String(); last != "10.9.7.254" {
		t.Errorf("the last node has %s", last)
	}
}
