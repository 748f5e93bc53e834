package dhcp4

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/lease"
)

const (
	silence = dhcpv4.MessageTypeNone
	offer   = dhcpv4.MessageTypeOffer
	ack     = dhcpv4.MessageTypeAck
	nak     = dhcpv4.MessageTypeNak
)

var alice, bob = mesh.MAC{2, 0, 0, 0, 0, 1}, mesh.MAC{2, 0, 0, 0, 0, 2}

// bench is a server whose Registrar refuses the addresses in elsewhere.
type bench struct {
	Server
	*lease.Book
	t         testing.TB
	now       time.Time
	mtu       int
	claimed   map[mesh.MAC]netip.Addr
	name      string // in the last claim
	elsewhere map[netip.Addr]bool
	replies   []lan.Datagram
	forwarded [][]byte
	logged    bytes.Buffer
}

func newBench(t testing.TB, clients string) *bench {
	b := &bench{t: t, now: time.Unix(1, 0), mtu: 1500, claimed: map[mesh.MAC]netip.Addr{}, elsewhere: map[netip.Addr]bool{}}
	settings := mesh.DefaultSettings()
	settings.Plan.Clients = netip.MustParsePrefix(clients)
	b.Book = lease.NewBook(mesh.IPv4, settings, b, slog.New(slog.NewTextHandler(&b.logged, nil)))
	b.Server = Server{
		Self: 7, Book: b.Book,
		Send:    func(d lan.Datagram) { b.replies = append(b.replies, d) },
		Forward: func(_ time.Time, request []byte) { b.forwarded = append(b.forwarded, request) },
	}
	return b
}

func (b *bench) Claim(_ time.Time, mac mesh.MAC, addr netip.Addr, _, name string) {
	b.claimed[mac], b.name = addr, name
}

func (b *bench) Withdraw(_ time.Time, mac mesh.MAC, addr netip.Addr) {
	if b.claimed[mac] == addr {
		delete(b.claimed, mac)
	}
}

func (b *bench) configure(change func(*mesh.Settings)) {
	settings := b.Settings()
	change(&settings)
	b.Configure(settings)
}

func (b *bench) receive(mac mesh.MAC, payload []byte) error {
	return b.Receive(b.now, lan.Datagram{Device: "br0", MAC: mac, To: Servers, Payload: payload}, b.mtu)
}

func packet(mac mesh.MAC, kind dhcpv4.MessageType, mods ...dhcpv4.Modifier) []byte {
	m, _ := dhcpv4.New(append(mods, dhcpv4.WithHwAddr(mac[:]), dhcpv4.WithMessageType(kind))...)
	return m.ToBytes()
}

// ask returns the answer, which is of no type if there was none.
func (b *bench) ask(mac mesh.MAC, kind dhcpv4.MessageType, mods ...dhcpv4.Modifier) (*dhcpv4.DHCPv4, lan.Datagram) {
	b.t.Helper()
	b.replies = nil
	if err := b.receive(mac, packet(mac, kind, mods...)); err != nil {
		b.t.Fatal(err)
	}
	return b.settle(mac)
}

func (b *bench) settle(mac mesh.MAC) (*dhcpv4.DHCPv4, lan.Datagram) {
	b.t.Helper()
	for b.elsewhere[b.claimed[mac]] {
		b.Refuse(b.now, mac, b.claimed[mac])
	}
	b.Confirm(b.now, mac, b.claimed[mac])
	if len(b.replies) == 0 {
		return &dhcpv4.DHCPv4{}, lan.Datagram{}
	}
	m, err := dhcpv4.FromBytes(b.replies[0].Payload)
	if err != nil || len(b.replies) > 1 {
		b.t.Fatalf("%d replies, %v", len(b.replies), err)
	}
	return m, b.replies[0]
}

func (b *bench) expect(want dhcpv4.MessageType, mac mesh.MAC, kind dhcpv4.MessageType, mods ...dhcpv4.Modifier) (*dhcpv4.DHCPv4, lan.Datagram) {
	b.t.Helper()
	m, r := b.ask(mac, kind, mods...)
	if m.MessageType() != want {
		b.t.Fatalf("%v from %v drew %v, want %v", kind, mac, m.MessageType(), want)
	}
	return m, r
}

func (b *bench) lease(mac mesh.MAC, mods ...dhcpv4.Modifier) netip.Addr {
	b.t.Helper()
	m, _ := b.expect(offer, mac, dhcpv4.MessageTypeDiscover)
	m, _ = b.expect(ack, mac, dhcpv4.MessageTypeRequest, append(mods, wanting(addrOf(m.YourIPAddr)), from(m.ServerIdentifier()))...)
	return addrOf(m.YourIPAddr)
}

func wanting(a netip.Addr) dhcpv4.Modifier {
	return dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(a.AsSlice()))
}
func having(a netip.Addr) dhcpv4.Modifier { return dhcpv4.WithClientIP(a.AsSlice()) }
func from(server net.IP) dhcpv4.Modifier {
	return dhcpv4.WithOption(dhcpv4.OptServerIdentifier(server))
}
func nthMAC(n int) mesh.MAC { return mesh.MAC{6, 4: byte(n >> 8), 5: byte(n)} }

func TestLeaseAndItsOptions(t *testing.T) {
	b := newBench(t, "10.212.0.0/16")
	m, r := b.expect(offer, alice, dhcpv4.MessageTypeDiscover)
	// Every release must work out this address, or a client that moves loses it.
	want := netip.MustParseAddr("10.212.180.192")
	router := netip.MustParseAddr("10.212.0.1")
	if addrOf(m.YourIPAddr) != want || r.To.Addr() != want || r.MAC != alice || r.From.Addr() != router || r.Device != "br0" {
		t.Errorf("offered %v in %+v", m.YourIPAddr, r)
	}
	if addrOf(m.Router()[0]) != router || addrOf(m.ServerIdentifier()) != router || m.SubnetMask().String() != "ffff0000" ||
		len(m.DNS()) != 2 || m.IPAddressLeaseTime(0) != time.Hour || m.Options.Has(dhcpv4.OptionInterfaceMTU) {
		t.Error(m.Summary())
	}
	b.mtu = 1400
	id := dhcpv4.WithOption(dhcpv4.OptClientIdentifier([]byte("id")))
	m, r = b.expect(ack, alice, dhcpv4.MessageTypeRequest, wanting(want), dhcpv4.WithBroadcast(true), id)
	mtu, _ := dhcpv4.GetUint16(dhcpv4.OptionInterfaceMTU, m.Options)
	if mtu != 1400 || r.To.Addr() != Servers.Addr() || r.MAC != lan.Broadcast || string(m.Options.Get(dhcpv4.OptionClientIdentifier)) != "id" {
		t.Errorf("%s in %+v", m.Summary(), r)
	}
}

func TestNoAnswerBeforeTheClaimIsConfirmed(t *testing.T) {
	b := newBench(t, "10.212.0.0/16")
	if err := b.receive(alice, packet(alice, dhcpv4.MessageTypeDiscover)); err != nil || len(b.replies) != 0 || len(b.claimed) != 1 {
		t.Fatalf("%v, %d replies, %d claims", err, len(b.replies), len(b.claimed))
	}
}

func TestCollisionThenRenewalAfterAReboot(t *testing.T) {
	first := newBench(t, "10.212.0.0/16").lease(alice)
	b := newBench(t, "10.212.0.0/16")
	b.elsewhere[first], b.elsewhere[first.Next()] = true, true
	b.expect(nak, alice, dhcpv4.MessageTypeRequest, having(first))
	addr := b.lease(alice)
	if addr != first.Next().Next() {
		t.Fatalf("%v follows %v", addr, first)
	}
	for name, mod := range map[string]dhcpv4.Modifier{"renew or rebind": having(addr), "init-reboot": wanting(addr)} {
		b = newBench(t, "10.212.0.0/16")
		if m, r := b.expect(ack, alice, dhcpv4.MessageTypeRequest, mod); addrOf(m.YourIPAddr) != addr || r.To.Addr() != addr || b.claimed[alice] != addr {
			t.Errorf("%s: %s", name, m.Summary())
		}
	}
}

func TestWrongRequests(t *testing.T) {
	b := newBench(t, "10.0.0.0/24")
	addr := b.lease(alice)
	for _, wrong := range []string{addr.String(), "192.168.1.7", "10.0.0.0", "10.0.0.1", "10.0.0.255"} {
		if _, r := b.expect(nak, bob, dhcpv4.MessageTypeRequest, wanting(netip.MustParseAddr(wrong))); r.To.Addr() != Servers.Addr() {
			t.Errorf("NAK to %v", r.To)
		}
	}
	b.expect(silence, bob, dhcpv4.MessageTypeRelease, having(addr))
	b.expect(silence, bob, dhcpv4.MessageTypeDecline, wanting(addr))
	b.expect(silence, bob, dhcpv4.MessageTypeDiscover, dhcpv4.WithGatewayIP(net.IP{192, 0, 2, 1}))
	b.now = b.now.Add(time.Second)
	b.expect(offer, bob, dhcpv4.MessageTypeDiscover)
	b.expect(silence, bob, dhcpv4.MessageTypeRequest, wanting(addr), from(net.IP{192, 0, 2, 1}))
	if len(b.claimed) != 1 || b.claimed[alice] != addr {
		t.Errorf("claims %v", b.claimed)
	}
}

func TestDeclineInformReleaseAndExpiry(t *testing.T) {
	b := newBench(t, "10.212.0.0/16")
	first := b.lease(alice)
	b.expect(silence, alice, dhcpv4.MessageTypeDecline, wanting(first))
	addr := b.lease(alice)
	if addr != first.Next() {
		t.Errorf("%v follows %v", addr, first)
	}
	if m, r := b.expect(ack, alice, dhcpv4.MessageTypeInform, having(addr)); m.Options.Has(dhcpv4.OptionIPAddressLeaseTime) || addrOf(m.YourIPAddr).IsValid() || r.To.Addr() != addr {
		t.Error(m.Summary())
	}
	b.expect(silence, alice, dhcpv4.MessageTypeRelease, having(addr))
	b.lease(bob)
	b.expect(offer, nthMAC(1), dhcpv4.MessageTypeDiscover)
	for _, step := range []struct {
		after time.Duration
		left  int
	}{{0, 2}, {30 * time.Second, 1}, {time.Hour - time.Second, 1}, {time.Hour, 0}} {
		if b.Advance(b.now.Add(step.after)); len(b.claimed) != step.left {
			t.Errorf("%d claims after %v", len(b.claimed), step.after)
		}
	}
}

func TestClientSpeaksOnlyForItself(t *testing.T) {
	b := newBench(t, "10.212.0.0/16")
	addr := b.lease(alice)
	if err := b.receive(bob, packet(alice, dhcpv4.MessageTypeRelease, having(addr))); err != nil || b.claimed[alice] != addr {
		t.Errorf("another client ended the lease (%v)", err)
	}
}

func TestReleaseAndDeclineAtAnotherNode(t *testing.T) {
	addr := newBench(t, "10.212.0.0/16").lease(alice)
	b := newBench(t, "10.212.0.0/16")
	b.claimed[alice] = addr // it came with the client
	if b.expect(silence, alice, dhcpv4.MessageTypeRelease, having(addr)); len(b.claimed) != 0 {
		t.Errorf("claims %v", b.claimed)
	}
	b.expect(silence, alice, dhcpv4.MessageTypeDecline, wanting(addr))
	if next := b.lease(alice); next != addr.Next() {
		t.Errorf("%v follows %v", next, addr)
	}
}

func TestStaticLeaseTakesOverAnAddressInUse(t *testing.T) {
	b := newBench(t, "10.212.0.0/16")
	wanted := b.lease(bob)
	b.configure(func(s *mesh.Settings) { s.Hosts = []mesh.Host{{MAC: alice, IP: wanted, Name: "printer"}} })
	meanwhile := b.lease(alice)
	b.expect(nak, bob, dhcpv4.MessageTypeRequest, having(wanted))
	if next := b.lease(bob); meanwhile == wanted || next != wanted.Next() {
		t.Errorf("the two have %v and %v", meanwhile, next)
	}
	b.expect(nak, alice, dhcpv4.MessageTypeRequest, having(meanwhile))
	if got := b.lease(alice, dhcpv4.WithOption(dhcpv4.OptHostName("other"))); got != wanted || b.name != "printer" {
		t.Errorf("%q has %v", b.name, got)
	}
}

func TestNodeThatServesDNSNamesTheRouter(t *testing.T) {
	b := newBench(t, "10.212.0.0/16")
	b.ServesDNS = true
	if m, _ := b.expect(offer, alice, dhcpv4.MessageTypeDiscover); len(m.DNS()) != 1 || addrOf(m.DNS()[0]) != b.router() {
		t.Error(m.DNS())
	}
}

func TestFullPoolSaysSo(t *testing.T) {
	b := newBench(t, "10.0.0.0/28")
	given := map[netip.Addr]bool{}
	for n := range 13 {
		given[b.lease(nthMAC(n))] = true
	}
	b.expect(silence, alice, dhcpv4.MessageTypeDiscover)
	if len(given) != 13 || !strings.Contains(b.logged.String(), "range is full") {
		t.Errorf("%d addresses, log %s", len(given), &b.logged)
	}
}

func TestFloodsAreBounded(t *testing.T) {
	b := newBench(t, "10.212.0.0/16")
	answers := func(mac func(int) mesh.MAC) (n int) {
		for i := range 200 {
			if m, _ := b.ask(mac(i), dhcpv4.MessageTypeDiscover); m.MessageType() == offer {
				n++
			}
		}
		return n
	}
	if n := answers(func(int) mesh.MAC { return bob }); n != 10 {
		t.Errorf("%d answers to one MAC", n)
	}
	addr := b.lease(alice)
	for second := range 15 {
		b.now = b.now.Add(time.Second)
		if n := answers(func(i int) mesh.MAC { return nthMAC(200*second + i) }); n != 100 {
			t.Fatalf("%d answers to new MACs", n)
		}
		b.expect(ack, alice, dhcpv4.MessageTypeRequest, having(addr))
	}
	if len(b.claimed) != lease.MaxLeases {
		t.Errorf("%d claims", len(b.claimed))
	}
}

func TestLeasesSurviveARestart(t *testing.T) {
	b := newBench(t, "10.212.0.0/16")
	b.lease(alice, dhcpv4.WithOption(dhcpv4.OptHostName("<b>pc\n$(x)")))
	if b.name != "bpcx" {
		t.Errorf("the client is called %q", b.name)
	}
	b.expect(offer, bob, dhcpv4.MessageTypeDiscover)
	saved, _ := json.Marshal(b.Leases(b.now.Add(time.Minute)))
	var leases []lease.Lease
	if err := json.Unmarshal(saved, &leases); err != nil || len(leases) != 1 || leases[0].Seconds != 3540 {
		t.Fatalf("saved %s, %v", saved, err)
	}
	b = newBench(t, "10.212.0.0/16")
	for _, l := range append([]lease.Lease{{}, {MAC: bob, Addr: netip.MustParseAddr("::1")}}, leases...) {
		b.Restore(b.now, l)
	}
	if got := b.Leases(b.now); !slices.Equal(got, leases) {
		t.Errorf("restored %v", got)
	}
}

func FuzzReceive(f *testing.F) {
	for kind := range dhcpv4.MessageType(9) {
		f.Add(packet(bob, kind, wanting(netip.MustParseAddr("10.0.0.5")), dhcpv4.WithOption(dhcpv4.OptHostName("pc"))))
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		b := newBench(t, "10.0.0.0/28")
		b.lease(alice)
		_ = b.receive(bob, packet)
		for mac := range b.claimed {
			b.Confirm(b.now, mac, b.claimed[mac])
		}
		for _, r := range b.replies {
			if _, err := dhcpv4.FromBytes(r.Payload); err != nil || !r.To.Addr().Is4() || len(r.Payload) > 576 {
				t.Fatalf("reply %+v, %v", r, err)
			}
		}
		if b.Advance(b.now.Add(time.Hour)); len(b.claimed) != 0 {
			t.Fatalf("claims %v outlive their leases", b.claimed)
		}
	})
}
