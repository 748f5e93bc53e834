package access

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshcluster/internal/access/frame"
	"meshcluster/internal/mesh"
)

func eachMode(t *testing.T, test func(*testing.T, *network)) {
	t.Run("gateways", func(t *testing.T) { test(t, newNetwork(t, 1)) })
	t.Run("none", func(t *testing.T) {
		n := newNetwork(t, 1)
		n.roots = nil
		test(t, n)
	})
}

// connect gives a host connections through both gateways.
func (n *network) connect(h *host, count int) map[mesh.Connection]mesh.NodeID {
	pins := map[mesh.Connection]mesh.NodeID{}
	for i := range uint16(count) {
		addr, gateway := []netip.Addr{h.IPv4, h.IPv6}[i/2%2], n.nodes[1+i%2]
		c := mesh.Connection{Protocol: 6, Client: netip.AddrPortFrom(addr, i), Remote: netip.AddrPortFrom(addr.Next(), 443)}
		gateway.carried, pins[c] = append(gateway.carried, c), gateway.id
	}
	return pins
}

func TestGatewaysKnowBeforeTheClientDoes(t *testing.T) {
	n := newNetwork(t, 1)
	h, m, start := n.newHost(3), n.nodes[3], n.now
	m.point.Claim(n.now, h.MAC, h.IPv4, bridge, "<b>phone")
	n.run(time.Second, func() bool { return len(m.told) > 0 })
	if took := n.now.Sub(start); took != 2*time.Millisecond || m.told[0] != "confirm 10.212.0.2" || n.nodes[2].directory.Clients()[h.IPv4] != 3 {
		t.Errorf("%q after %v, want one round trip", m.told, took)
	}
	generation := n.nodes[1].directory.Generation()
	n.sent = 0
	n.pass(10*refreshInterval + time.Second)
	if n.sent != 10*4 || n.nodes[1].directory.Generation() != generation {
		t.Errorf("ten refreshes took %d messages, or changed the generation", n.sent)
	}
	h.move(4)
	n.pass(time.Second)
	if got := h.point().Clients(); len(got) != 1 || got[0].Name != "bphone" || got[0].From != 3 || m.told[1] != "forget" {
		t.Errorf("moved as %+v, and the lessor heard %q", got, m.told)
	}
	h.point().Withdraw(n.now, h.MAC, h.IPv4)
	n.pass(2 * probeInterval)
	if n.wantAgreement(); len(h.point().clients) != 0 {
		t.Error("a client with no address lingers")
	}
}

func TestConnectionsArriveBeforeTheClientIsLetIn(t *testing.T) {
	for seed := range uint64(30) {
		n := newNetwork(t, seed)
		h := n.online(3)
		want := n.connect(h, 200)
		n.nodes[3].cutOff, n.loss, n.jitter = seed%2 == 0, 0.3, 30*time.Millisecond
		h.move(4)
		n.run(time.Minute, func() bool {
			return slices.ContainsFunc(h.point().Bindings(), func(b mesh.Binding) bool { return !b.Unsure })
		})
		if got := n.nodes[4].pins; !maps.Equal(got, want) {
			t.Fatalf("seed %d: let in with %d of %d connections", seed, len(got), len(want))
		}
		n.pass(10 * time.Second)
		if !h.admitted(h.IPv6) || seed%2 == 1 && n.nodes[3].point.Places()[h.IPv6] != 4 {
			t.Fatalf("seed %d: the silent address has not moved", seed)
		}
	}
}

func TestRestartedGatewayHandsOverForADeadNode(t *testing.T) {
	n := newNetwork(t, 1)
	h := n.online(3)
	want := n.connect(h, 8)
	n.nodes[3].cutOff = true
	n.restart(1)
	n.restart(2)
	h.move(4)
	h.talk(h.IPv6)
	if n.pass(time.Second); !maps.Equal(n.nodes[4].pins, want) {
		t.Errorf("got %v", n.nodes[4].pins)
	}
}

// The gateways come into reach one by one, and the first must not get the other's connections.
func TestConnectionsWaitAfterAPowerCut(t *testing.T) {
	n := newNetwork(t, 1)
	h := n.online(3)
	want, roots := n.connect(h, 8), n.roots
	n.roots = nil
	n.boot(3)
	h.move(3)
	for i := range roots {
		n.roots = roots[:i+1]
		if n.pass(time.Second); !h.point().Bindings()[0].Unsure {
			t.Errorf("sure with %d gateways", i+1)
		}
	}
	if n.pass(arrivalTime); h.point().Bindings()[0].Unsure || !maps.Equal(n.nodes[3].pins, want) {
		t.Errorf("%+v, with %v", h.point().Bindings(), n.nodes[3].pins)
	}
}

func TestSilentClientIsFound(t *testing.T) {
	eachMode(t, func(_ *testing.T, n *network) {
		h := n.online(3)
		h.at = 4
		n.nodes[3].point.Unanswered(n.now, h.IPv4)
		n.pass(2 * time.Second)
		n.wantAgreement(h)

		// It is back before its old node knows that it was gone.
		h.at = 5
		h.talk(h.IPv4)
		h.at = 4
		n.pass(2 * time.Second)
		n.wantAgreement(h)

		h.at, h.mute = 3, true
		h.point().Associated(n.now, bridge, h.MAC)
		n.pass(time.Second)
		n.wantAgreement(h)
	})
}

func TestSleeperKeepsItsAddresses(t *testing.T) {
	n := newNetwork(t, 1)
	phone, laptop := n.online(3), n.online(3)
	p := phone.point()
	p.Stations(map[mesh.MAC]int{phone.MAC: -60})
	phone.mute, laptop.mute = true, true
	n.pass(2 * probeInterval)
	n.wantAgreement(phone, laptop)
	if got := p.Clients(); len(got) != 1 || got[0].MAC != phone.MAC || got[0].Signal != -60 {
		t.Errorf("here are %+v", got)
	}
	n.pass(3 * keepAddress)
	n.wantAgreement(phone)
	p.Disassociated(n.now, phone.MAC)
	n.pass(time.Minute)
	if n.wantAgreement(phone); len(p.Clients()) != 0 {
		t.Error("the phone is listed after it has left")
	}
	n.pass(2 * keepAddress)
	n.wantAgreement()
}

func TestEntriesOfADeadNodeExpire(t *testing.T) {
	n := newNetwork(t, 1)
	h, lost := n.online(3), n.online(4)
	lost.at = 0
	n.boot(4)
	n.pass(entryLife + sweepInterval)
	n.wantAgreement(h)
}

func TestAddressIsOneClients(t *testing.T) {
	eachMode(t, func(t *testing.T, n *network) {
		owner := n.online(3)
		for _, at := range []mesh.NodeID{3, 4} {
			thief := n.newHost(at)
			tester := frame.Host{MAC: thief.MAC, IPv4: netip.IPv4Unspecified(), IPv6: netip.IPv6Unspecified()}
			for _, addr := range []netip.Addr{owner.IPv4, owner.IPv6} {
				thief.heard = nil
				thief.send(tester.Ask(frame.Broadcast, addr))
				if n.pass(500 * time.Millisecond); len(thief.heard) != 1 || thief.heard[0].Sender != addr {
					t.Errorf("a test for %v at %v got %v", addr, at, thief.heard)
				}
				thief.talk(addr)
				n.run(10*time.Second, func() bool { return thief.admitted(addr) })
				n.wantAgreement(owner)
			}
			thief.point().Claim(n.now, thief.MAC, owner.IPv4, bridge, "")
			if n.pass(time.Second); n.nodes[at].told[len(n.nodes[at].told)-1] != "refuse 10.212.0.2" {
				t.Errorf("the lessor heard %q", n.nodes[at].told)
			}
		}
		owner.heard = nil
		owner.send(frame.Host{MAC: owner.MAC, IPv4: netip.IPv4Unspecified()}.Ask(frame.Broadcast, owner.IPv4))
		if n.pass(time.Second); len(owner.heard) > 0 {
			t.Error("the owner was told that its address is in use")
		}
	})
}

func TestStaticLeaseIsKeptForItsOwner(t *testing.T) {
	n := newNetwork(t, 1)
	h := n.newHost(3)
	n.settings.Hosts = []mesh.Host{{MAC: mesh.MAC{4}, IP: h.IPv4}}
	h.point().Configure(n.now, n.settings)
	h.move(3)
	n.wantAgreement()
}

func TestRejoinedMeshKeepsTheOlderHolder(t *testing.T) {
	n := newNetwork(t, 1)
	n.nodes[3].cutOff = true
	older := n.online(3)
	newer := n.newHost(4)
	newer.IPv4, newer.mute = older.IPv4, true
	newer.point().Claim(n.now, newer.MAC, newer.IPv4, bridge, "")
	n.pass(time.Second)
	n.nodes[3].cutOff = false
	n.pass(time.Second)
	if n.wantAgreement(older); !slices.Equal(n.nodes[4].told, []string{"confirm 10.212.0.2", "refuse 10.212.0.2"}) {
		t.Errorf("the loser's lessor heard %q", n.nodes[4].told)
	}
}

// One gateway's late answer must not bring back what the other has refused.
func TestWithdrawnAddressIsNotHandedBack(t *testing.T) {
	n := newNetwork(t, 1)
	h := n.newHost(3)
	h.point().Claim(n.now, h.MAC, h.IPv4, bridge, "")
	n.pass(time.Millisecond)
	h.point().Withdraw(n.now, h.MAC, h.IPv4)
	n.pass(time.Second)
	n.wantAgreement()
}

func TestClientsFindEachOther(t *testing.T) {
	eachMode(t, func(t *testing.T, n *network) {
		alice, bob, neighbor, printer := n.online(3), n.online(4), n.online(3), n.newHost(5)
		n.floods = 0
		for _, addr := range []netip.Addr{bob.IPv4, bob.IPv6, neighbor.IPv4} {
			if !alice.finds(addr) {
				t.Errorf("%v was not found", addr)
			}
		}
		if n.floods > 0 && n.roots != nil {
			t.Error("a flood, although the gateways knew")
		}
		if !alice.finds(printer.IPv4) || alice.finds(printer.IPv4.Next()) {
			t.Error("a silent client was not found, or nobody was")
		}
		n.nodes[4].cutOff = true
		bob.move(5)
		for range 6 {
			alice.point().Sought(n.now, alice.MAC, bob.IPv4)
			n.pass(time.Second)
		}
		if at := alice.point().Places()[bob.IPv4]; at != 5 {
			t.Errorf("after a move, traffic goes to %v", at)
		}
		if n.pass(2 * placeLife); len(alice.point().places.known) > 0 {
			t.Error("places outlast their use")
		}
		n.settings.Isolate = true
		if alice.point().Configure(n.now, n.settings); alice.finds(bob.IPv4) || alice.finds(neighbor.IPv4) {
			t.Error("found in spite of isolation")
		}
	})
}

func TestFloodingClientIsBounded(t *testing.T) {
	eachMode(t, func(t *testing.T, n *network) {
		alice, bob, noisy := n.online(3), n.online(4), n.newHost(3)
		n.sent, n.floods = 0, 0
		for i := range uint32(10_000) {
			noisy.IPv4 = mesh.Nth(n.settings.Plan.Clients, 100+i%500)
			noisy.send(noisy.Ask(frame.Broadcast, mesh.Nth(n.settings.Plan.Clients, 1000+i)))
			noisy.talk(noisy.IPv4)
			n.pass(time.Millisecond)
		}
		if n.sent > 10*50 || n.floods > 10*4 || len(alice.point().Bindings()) != 2+maxIPv4 || !alice.finds(bob.IPv4) {
			t.Errorf("in 10 s: %d messages, %d floods, bindings %v", n.sent, n.floods, alice.point().Bindings())
		}
	})
}

func TestTablesAreBounded(t *testing.T) {
	n := newNetwork(t, 1)
	n.loss = 1
	p, d := n.nodes[3].point, n.nodes[1].directory
	for i := range MaxEntries + 10 {
		c := claim{mac: mesh.MAC{2, 4: byte(i >> 8), 5: byte(i)}, holdings: []holding{{addr: mesh.Nth(n.settings.Plan.Clients, uint32(2+i))}}}
		n.now = n.now.Add(10 * time.Millisecond)
		if i < MaxClients+10 {
			p.Stranger(n.now, bridge, c.mac, c.holdings[0].addr)
		}
		p.Sought(n.now, c.mac, c.holdings[0].addr)
		if err := d.Receive(n.now, 3, pack(kindClaims, c)[0]); err != nil {
			t.Fatal(err)
		}
	}
	if len(d.Clients()) != MaxEntries || len(p.clients) != MaxClients || len(p.places.known) != MaxPlaces {
		t.Errorf("%d entries, %d clients, %d places", len(d.Clients()), len(p.clients), len(p.places.known))
	}
}

func TestRestartsLoseNothing(t *testing.T) {
	n := newNetwork(t, 1)
	for range 50 {
		n.online(3)
	}
	for _, id := range []mesh.NodeID{1, 3} {
		n.restart(id)
		n.wantAgreement(n.hosts...)
	}
	n.boot(2)
	n.pass(gracePeriod + entryLife)
	n.wantAgreement(n.hosts...)
}

func TestNewPrefixRetiresTheOld(t *testing.T) {
	n := newNetwork(t, 1)
	h := n.online(3)
	old := n.settings.Plan.Clients6()
	n.settings.Plan.Global = netip.MustParsePrefix("2001:db8::/64")
	h.point().Configure(n.now, n.settings)
	n.pass(time.Second)
	if a := h.point().adverts; a.Prefix != n.settings.Plan.Global || a.Retired != old || !a.Default || h.admitted(h.IPv6) {
		t.Errorf("advertised %+v", a)
	}
}

func TestHigherNodeClosesASharedPort(t *testing.T) {
	n := newNetwork(t, 1)
	low, high := n.nodes[3].point, n.nodes[4].point
	exchange := func() {
		for _, ends := range [][2]*Point{{low, high}, {high, low}} {
			_ = ends[1].ReceiveFrame(n.now, bridge, frame.NewBeacon(ends[0].config.Self, ends[0].cables.ports[0].token))
		}
		n.pass(time.Second)
	}
	for _, p := range []*Point{low, high} {
		p.SetLinks(n.now, []Link{{bridge, []string{"lan1", "lan2"}}})
	}
	_ = low.ReceiveFrame(n.now, bridge, frame.NewBeacon(4, 12345))
	if n.pass(time.Second); high.Blocked() != nil {
		t.Error("a forged beacon closed a port")
	}
	if exchange(); low.Blocked() != nil || !slices.Equal(high.Blocked(), []string{"lan1"}) {
		t.Errorf("closed %v and %v", low.Blocked(), high.Blocked())
	}
	if n.pass(blockLife + beaconInterval); high.Blocked() != nil {
		t.Error("the port stays closed without the cable")
	}
}

func TestConvergesAfterRandomFaults(t *testing.T) {
	for seed := range uint64(100) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			n := newNetwork(t, seed)
			for range 4 {
				n.online(3)
			}
			n.loss, n.jitter = 0.3, 100*time.Millisecond
			for range 60 {
				at, h := mesh.NodeID(1+n.random.IntN(5)), n.hosts[n.random.IntN(4)]
				switch n.random.IntN(10) {
				case 0:
					n.nodes[max(at, 3)].cutOff = !n.nodes[max(at, 3)].cutOff
				case 1:
					n.restart(at)
				case 2:
					n.boot(at)
				default:
					h.at = at
					h.talk(h.IPv4)
				}
				n.pass(time.Duration(n.random.IntN(1000)) * time.Millisecond)
			}
			for _, m := range n.nodes[1:] {
				m.cutOff = false
			}
			n.loss = 0
			for range 2 * probeInterval / time.Second {
				for _, h := range n.hosts {
					h.talk(h.IPv4)
					h.talk(h.IPv6)
				}
				n.pass(time.Second)
			}
			n.wantAgreement(n.hosts...)
		})
	}
}
