package dhcp4

import (
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"meshcluster/internal/mesh"
)

// relayed has alice ask, and returns the operator's server's answer.
func relayed(t testing.TB, leased string) (*bench, *dhcpv4.DHCPv4) {
	b := newBench(t, "10.212.0.0/16")
	b.configure(func(s *mesh.Settings) { s.DHCPServers = []netip.Addr{netip.MustParseAddr("192.0.2.67")} })
	madeUp := dhcpv4.WithGeneric(dhcpv4.OptionRelayAgentInformation, []byte{1, 2, 0, 9})
	b.expect(silence, alice, dhcpv4.MessageTypeRequest, madeUp)
	request, err := dhcpv4.FromBytes(WithAgent(b.forwarded[0], netip.MustParseAddr("192.0.2.1")))
	if err != nil || request.GatewayIPAddr.String() != "192.0.2.1" {
		t.Fatalf("forwarded %v, %v", request, err)
	}
	reply, _ := dhcpv4.NewReplyFromRequest(request, dhcpv4.WithMessageType(ack), dhcpv4.WithYourIP(net.ParseIP(leased)),
		dhcpv4.WithLeaseTime(600), dhcpv4.WithRouter(request.GatewayIPAddr))
	return b, reply
}

func (b *bench) answer(reply *dhcpv4.DHCPv4) *dhcpv4.DHCPv4 {
	if node, err := NodeOf(reply.ToBytes()); node != b.Self || b.ReceiveReply(b.now, reply.ToBytes()) != nil {
		b.t.Fatalf("a reply for %v, %v", node, err)
	}
	m, _ := b.settle(alice)
	return m
}

func TestLeaseIsLearntFromTheServer(t *testing.T) {
	b, reply := relayed(t, "10.212.7.7")
	m := b.answer(reply)
	if m.MessageType() != ack || addrOf(m.Router()[0]) != b.router() || m.RelayAgentInfo() != nil || b.claimed[alice] != addrOf(reply.YourIPAddr) {
		t.Errorf("claims %v after %s", b.claimed, m.Summary())
	}
	if b.Advance(b.now.Add(600 * time.Second)); len(b.claimed) != 0 {
		t.Error("the claim outlives the server's lease")
	}
}

func TestServersAddressInUseIsDeclined(t *testing.T) {
	b, reply := relayed(t, "10.212.7.7")
	b.elsewhere[addrOf(reply.YourIPAddr)] = true
	m := b.answer(reply)
	told, _ := dhcpv4.FromBytes(b.forwarded[len(b.forwarded)-1])
	if m.MessageType() != nak || told.MessageType() != dhcpv4.MessageTypeDecline || !told.RequestedIPAddress().Equal(reply.YourIPAddr) {
		t.Errorf("the client got %v, and the server %s", m.MessageType(), told.Summary())
	}
}

func TestServersWrongRangeIsNamed(t *testing.T) {
	b, reply := relayed(t, "192.168.1.7")
	if m := b.answer(reply); m.MessageType() != silence || !strings.Contains(b.logged.String(), "no client can have") {
		t.Errorf("%v, log %s", m.MessageType(), &b.logged)
	}
}

func FuzzReceiveReply(f *testing.F) {
	_, reply := relayed(f, "10.212.7.7")
	f.Add(reply.ToBytes())
	f.Fuzz(func(t *testing.T, reply []byte) {
		b, _ := relayed(t, "")
		_, _ = NodeOf(reply)
		_ = b.ReceiveReply(b.now, reply)
		for mac, addr := range b.claimed {
			if mac != alice || !b.Settings().Plan.Assignable(addr) {
				t.Errorf("claims %v", b.claimed)
			}
		}
	})
}
