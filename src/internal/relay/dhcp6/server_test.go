package dhcp6

import (
	"bytes"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"

	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/lease"
)

// Every release must work out these addresses for alice, or a client that moves loses its own.
const first, second = "fd00::2:1:44ad:70a7:62c6", "fd00::2:1:44ad:70a7:62c7"

var alice = mesh.MAC{2, 0, 0, 0, 0, 1}

// bench is a server whose Registrar refuses the addresses that taken picks.
type bench struct {
	Server
	t         testing.TB
	now       time.Time
	claimed   netip.Addr
	name      string
	taken     func(netip.Addr) bool
	replies   []lan.Datagram
	forwarded []byte
	logged    bytes.Buffer
}

func newBench(t testing.TB, change func(*mesh.Settings)) *bench {
	b := &bench{t: t, now: time.Unix(1, 0), taken: func(netip.Addr) bool { return false }}
	settings := mesh.DefaultSettings()
	settings.Plan.ULA = netip.MustParsePrefix("fd00::/48")
	if change != nil {
		change(&settings)
	}
	b.Server = Server{
		Self: 7, Book: lease.NewBook(mesh.IPv6, settings, b, slog.New(slog.NewTextHandler(&b.logged, nil))),
		Send:    func(d lan.Datagram) { b.replies = append(b.replies, d) },
		Forward: func(_ time.Time, request []byte) { b.forwarded = request },
	}
	return b
}

func (b *bench) Claim(_ time.Time, _ mesh.MAC, addr netip.Addr, _, name string) {
	b.claimed, b.name = addr, name
}

func (b *bench) Withdraw(_ time.Time, _ mesh.MAC, addr netip.Addr) {
	if b.claimed == addr {
		b.claimed = netip.Addr{}
	}
}

func (b *bench) receive(payload []byte) error {
	b.replies = nil
	return b.Receive(b.now, lan.Datagram{Device: "br0", MAC: alice, From: netip.MustParseAddrPort("[fe80::a]:546"), To: Servers, Payload: payload})
}

func packet(kind dhcpv6.MessageType, options ...dhcpv6.Option) []byte {
	m := dhcpv6.Message{MessageType: kind}
	m.Options.Options = options
	m.AddOption(option(dhcpv6.OptionClientID, []byte("\x00\x09any")))
	return m.ToBytes()
}

func holding(addrs ...string) dhcpv6.Option {
	ia := &dhcpv6.OptIANA{}
	for _, addr := range addrs {
		ia.Options.Add(&dhcpv6.OptIAAddress{IPv6Addr: net.ParseIP(addr), ValidLifetime: time.Minute})
	}
	return ia
}

func (b *bench) id() dhcpv6.Option { return option(dhcpv6.OptionServerID, b.duid()) }

func (b *bench) expect(want string, kind dhcpv6.MessageType, options ...dhcpv6.Option) {
	b.t.Helper()
	if err := b.receive(packet(kind, options...)); err != nil {
		b.t.Fatal(err)
	}
	if got := b.settle(); got != want {
		b.t.Errorf("%v drew %q, want %q", kind, got, want)
	}
}

// settle sums the answer up.
func (b *bench) settle() string {
	for b.claimed.IsValid() && b.taken(b.claimed) {
		b.Book.Refuse(b.now, alice, b.claimed)
	}
	b.Book.Confirm(b.now, alice, b.claimed)
	var words []string
	var describe func(dhcpv6.Options)
	describe = func(options dhcpv6.Options) {
		for _, o := range options {
			switch o := o.(type) {
			case *dhcpv6.OptIANA:
				describe(o.Options.Options)
			case *dhcpv6.OptIAPD:
				describe(o.Options.Options)
			case *dhcpv6.OptIAAddress:
				words = append(words, fmt.Sprint(o.IPv6Addr, "/", o.ValidLifetime.Seconds()))
			case *dhcpv6.OptStatusCode:
				words = append(words, o.StatusCode.String())
			}
		}
	}
	for _, d := range b.replies {
		m, err := dhcpv6.MessageFromBytes(d.Payload)
		if err != nil || d.MAC != alice || d.To.String() != "[fe80::a]:546" {
			b.t.Fatalf("%+v, %v", d, err)
		}
		words = append(words, m.MessageType.String())
		describe(m.Options.Options)
		for _, resolver := range m.Options.DNS() {
			words = append(words, "DNS", resolver.String())
		}
	}
	return strings.Join(words, " ")
}

func TestEveryExchangeWorksAtANodeThatHasNotSeenTheClient(t *testing.T) {
	id, stranger := newBench(t, nil).id(), option(dhcpv6.OptionServerID, []byte("\x00\x09other"))
	type options = []dhcpv6.Option
	for _, c := range []struct {
		kind    dhcpv6.MessageType
		options options
		want    string
	}{
		{dhcpv6.MessageTypeSolicit, options{holding()}, "ADVERTISE " + first + "/3600"},
		{dhcpv6.MessageTypeSolicit, options{holding(), holding(), &dhcpv6.OptIAPD{}}, "ADVERTISE " + first + "/3600 NoAddrsAvail NoPrefixAvail"},
		{dhcpv6.MessageTypeSolicit, options{holding(), id}, ""},
		{dhcpv6.MessageTypeRequest, options{holding("fd00:0:0:2::1"), id}, "REPLY " + first + "/3600"},
		{dhcpv6.MessageTypeRequest, options{holding(first), stranger}, ""},
		{dhcpv6.MessageTypeRenew, options{holding(second), id}, "REPLY " + second + "/3600"},
		{dhcpv6.MessageTypeRenew, options{holding(second)}, ""},
		{dhcpv6.MessageTypeRebind, options{holding(second)}, "REPLY " + second + "/3600"},
		{dhcpv6.MessageTypeRebind, options{holding("2001:db8::9")}, "REPLY " + first + "/3600 2001:db8::9/0"},
		{dhcpv6.MessageTypeConfirm, options{holding(first)}, "REPLY Success"},
		{dhcpv6.MessageTypeConfirm, options{holding(first, "2001:db8::9")}, "REPLY NotOnLink"},
		{dhcpv6.MessageTypeConfirm, options{holding()}, ""},
		{dhcpv6.MessageTypeRelease, options{holding(first), id}, "REPLY Success"},
		{dhcpv6.MessageTypeInformationRequest, nil, "REPLY"},
		{dhcpv6.MessageTypeInformationRequest, options{holding()}, ""},
		{dhcpv6.MessageTypeReply, options{holding(first), id}, ""},
	} {
		newBench(t, nil).expect(c.want, c.kind, c.options...)
	}
}

func TestCollisionDeclineAndRelease(t *testing.T) {
	b := newBench(t, nil)
	b.taken = func(a netip.Addr) bool { return a.String() == first }
	b.expect("REPLY "+second+"/3600 "+first+"/0", dhcpv6.MessageTypeRenew, holding(first), b.id())
	if b.expect("REPLY Success", dhcpv6.MessageTypeRelease, holding(second), b.id()); b.claimed.IsValid() {
		t.Error("the claim outlives the lease")
	}
	b = newBench(t, nil)
	b.expect("REPLY Success", dhcpv6.MessageTypeDecline, holding(first), b.id())
	b.expect("ADVERTISE "+second+"/3600", dhcpv6.MessageTypeSolicit, holding(first))
}

func TestFullPoolSaysSo(t *testing.T) {
	b := newBench(t, nil)
	b.taken = func(netip.Addr) bool { return true }
	if b.expect("ADVERTISE NoAddrsAvail", dhcpv6.MessageTypeSolicit, holding()); !strings.Contains(b.logged.String(), "range is full") {
		t.Errorf("log %s", &b.logged)
	}
}

func TestStaticLeaseResolversAndName(t *testing.T) {
	b := newBench(t, func(s *mesh.Settings) {
		s.Hosts, s.DNS = []mesh.Host{{MAC: alice, IP6: netip.MustParseAddr("::10")}}, append(s.DNS, netip.MustParseAddr("2001:db8::53"))
	})
	name := option(dhcpv6.OptionFQDN, []byte("\x01\x0a<b>pc\n$(x)\x03lan\x00"))
	if b.expect("REPLY fd00:0:0:2::10/3600 "+first+"/0 DNS 2001:db8::53", dhcpv6.MessageTypeRebind, holding(first), name); b.name != "bpcx" {
		t.Errorf("the client is called %q", b.name)
	}
	b.ServesDNS = true
	b.expect("REPLY DNS fd00:0:0:2::1", dhcpv6.MessageTypeInformationRequest)
}

// relayed has alice ask, and returns the operator's server's answer.
func relayed(t testing.TB) (*bench, []byte) {
	b := newBench(t, func(s *mesh.Settings) { s.DHCPServers = []netip.Addr{netip.MustParseAddr("2001:db8::547")} })
	b.expect("", dhcpv6.MessageTypeRebind, holding(first))
	request, err := dhcpv6.RelayMessageFromBytes(b.forwarded)
	if err != nil {
		t.Fatal(err)
	}
	if kind, mac := request.Options.ClientLinkLayerAddress(); kind != iana.HWTypeEthernet || mesh.MAC(mac) != alice || request.LinkAddr.String() != "fd00:0:0:2::1" {
		t.Fatal(request.Summary())
	}
	inner, _ := dhcpv6.MessageFromBytes(packet(dhcpv6.MessageTypeReply, holding("fd00:0:0:2::77")))
	reply, _ := dhcpv6.NewRelayReplFromRelayForw(request, inner)
	return b, reply.ToBytes()
}

func TestLeaseIsLearntFromTheServer(t *testing.T) {
	b, reply := relayed(t)
	if node, err := NodeOf(reply); node != b.Self || b.ReceiveReply(b.now, reply) != nil {
		t.Fatalf("a reply for %v, %v", node, err)
	}
	if got := b.settle(); got != "REPLY fd00:0:0:2::77/60" || b.claimed.String() != "fd00:0:0:2::77" {
		t.Errorf("%q, and a claim to %v", got, b.claimed)
	}
}

func FuzzReceive(f *testing.F) {
	b, reply := relayed(f)
	f.Add(reply)
	for kind := range dhcpv6.MessageType(14) {
		f.Add(packet(kind, holding(first), b.id(), option(dhcpv6.OptionFQDN, []byte("\x00\x09pc"))))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		b := newBench(t, nil)
		_ = b.receive(payload)
		b.Book.Confirm(b.now, alice, b.claimed)
		if len(b.replies) > 1 || len(b.replies) == 1 && len(b.replies[0].Packet()) > 1280 {
			t.Errorf("replies %+v", b.replies)
		}
		b, _ = relayed(t)
		if _ = b.ReceiveReply(b.now, payload); b.claimed.IsValid() && !b.Book.Settings().Plan.Assignable(b.claimed) {
			t.Errorf("claimed %v", b.claimed)
		}
	})
}
