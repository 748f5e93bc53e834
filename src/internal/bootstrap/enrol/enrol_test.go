package enrol

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshcluster/internal/mesh"
)

func pair(t testing.TB) (*network, *node) {
	n := newNetwork(t, 1, 2, mesh.DefaultSettings())
	n.connect(0, 1, 1)
	return n, n.nodes[1]
}

func wantStatus(t *testing.T, m *node, cause string) {
	t.Helper()
	if got := m.joiner.Status(); m.joiner.Grant() != nil || !strings.Contains(got, cause) {
		t.Fatalf("status is %q, want %q in it", got, cause)
	}
}

func TestGridEnrolsOutwards(t *testing.T) {
	n := newNetwork(t, 1, 25, mesh.DefaultSettings())
	for i := range 25 {
		if i%5 > 0 {
			n.connect(i, i-1, 1)
		}
		if i >= 5 {
			n.connect(i, i-5, 1)
		}
	}
	n.enrolAll(8 * (routeDelay + 60*time.Millisecond))
	t.Log("virtual time:", n.now.Sub(n.start))
}

func TestLongLossyLine(t *testing.T) {
	for seed := range byte(10) {
		n := newNetwork(t, seed, 17, mesh.DefaultSettings())
		for i := range 16 {
			n.connect(i, i+1, []float64{0.9, 0.6, 1, 0.3, 0.8, 0.5, 1, 0.1}[i%8])
		}
		n.enrolAll(2 * time.Minute)
		t.Log("virtual time:", n.now.Sub(n.start))
	}
}

func TestCrowdGetsUniqueNumbersAndNames(t *testing.T) {
	n := newNetwork(t, 1, 201, mesh.DefaultSettings())
	for i := range 200 {
		n.connect(0, i+1, 1)
	}
	n.enrolAll(15 * time.Second)
	t.Log("virtual time:", n.now.Sub(n.start))
	numbers, names := map[mesh.NodeID]bool{1: true}, map[string]bool{"OpenWrt": true}
	for _, m := range n.nodes[1:] {
		g := m.joiner.Grant()
		numbers[g.Certificate.Node], names[g.Certificate.Name] = true, true
		if g.Group != n.state.Grant.Group || g.SAE != n.state.Grant.SAE || g.Certificate.Manager {
			t.Fatalf("grant %+v", g)
		}
	}
	if len(numbers) != 201 || len(names) != 201 || n.saves != 200 {
		t.Errorf("%d numbers, %d names, %d saves", len(numbers), len(names), n.saves)
	}
}

func TestSameKeySameNumberAndReplaysChangeNothing(t *testing.T) {
	n, m := pair(t)
	empty := n.state.Manager.Registry
	n.enrolAll(time.Second)
	first, recording := m.joiner.Grant().Certificate.Subject, n.requests
	n.bootManager()
	m.join(n.state.Manager.Invite())
	n.enrolAll(time.Second)
	if again := m.joiner.Grant().Certificate.Subject; again != first || n.saves != 1 {
		t.Errorf("%+v came back as %+v, after %d saves", first, again, n.saves)
	}

	n.state.Manager.Registry = empty
	n.bootManager()
	var err error
	for _, payload := range recording {
		err = n.authority.Receive(n.now, 1, payload)
	}
	if err == nil || n.saves != 1 || len(n.authority.Registry()) != 1 {
		t.Errorf("a recording gave error %v and the registry %+v", err, n.authority.Registry())
	}
}

func TestLargestSettingsTravelInPieces(t *testing.T) {
	n, m := pair(t)
	old := n.state.Grant.Document
	settings := old.Settings
	settings.Name += strings.Repeat("x", 3*maxPiece)
	settings.Hosts = make([]mesh.Host, mesh.MaxHosts)
	var err error
	n.state.Grant.Document, err = n.state.Manager.Key.Revise(old, 1, settings)
	n.check(err)
	n.enrolAll(time.Second)
	if got := m.joiner.Grant().Document; got.Settings.Name != settings.Name || !n.state.Grant.Document.After(got.Edition) {
		t.Error("the settings did not arrive, or the static leases will not follow")
	}
}

func TestSwitchesFromASilentNeighbour(t *testing.T) {
	n := newNetwork(t, 1, 4, mesh.DefaultSettings())
	n.connect(0, 1, 1)
	n.connect(0, 2, 1)
	n.pass(30 * time.Second)
	n.nodes[1].swallows = true
	n.connect(3, 1, 1)
	n.connect(3, 2, 1)
	n.nodes[3].joiner.Nudge(n.now)
	n.nodes[3].advance()
	n.enrolAll(time.Second)
}

func TestWaitsForAManagerAndIsToldAtOnce(t *testing.T) {
	n, m := pair(t)
	n.nodes[0].routed, n.events = false, nil
	m.advance()
	n.pass(time.Minute)
	wantStatus(t, m, "waiting for a manager")
	n.nodes[0].routed = true
	n.nodes[0].advance()
	n.enrolAll(100 * time.Millisecond)
}

func TestManagerRestartsInMidHandshake(t *testing.T) {
	n, _ := pair(t)
	n.run(time.Second, func() bool { return len(n.requests) == 1 })
	n.bootManager()
	n.enrolAll(time.Second)
}

func TestAnotherMeshStaysSilent(t *testing.T) {
	n, m := pair(t)
	invite := n.state.Manager.Invite()
	invite.Mesh[0]++
	m.join(invite)
	n.pass(time.Minute)
	m.sent, n.nodes[0].sent = 0, 0
	n.pass(time.Minute)
	wantStatus(t, m, "waiting for a neighbour")
	if n.nodes[0].sent != 0 || m.sent > 3*60 {
		t.Errorf("in a minute the member sent %d packets and the stranger %d", n.nodes[0].sent, m.sent)
	}
}

func TestQuietWhenAlone(t *testing.T) {
	n := newNetwork(t, 1, 2, mesh.DefaultSettings())
	n.pass(time.Minute)
	n.nodes[1].sent = 0
	if n.pass(time.Minute); n.nodes[1].sent != 20 {
		t.Errorf("%d seeks in a minute", n.nodes[1].sent)
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	t.Run("wrong secret", func(t *testing.T) {
		n, m := pair(t)
		invite := n.state.Manager.Invite()
		invite.Secret[0]++
		m.join(invite)
		n.pass(time.Minute)
		wantStatus(t, m, "does not accept this invite")
		if n.saves != 0 || len(n.authority.sessions) != 0 {
			t.Error("the manager kept something")
		}
	})
	t.Run("a member poses as the manager", func(t *testing.T) {
		n, m := pair(t)
		subject := n.state.Grant.Certificate.Subject
		subject.Manager = false
		n.state.Grant.Certificate, _ = n.state.Manager.Key.Certify(subject)
		n.pass(time.Minute)
		wantStatus(t, m, "not the mesh's manager")
	})
	t.Run("a borrowed certificate", func(t *testing.T) {
		n, m := pair(t)
		n.state.Key[1]++
		n.bootManager()
		n.pass(time.Minute)
		wantStatus(t, m, "not the mesh's manager")
	})
	t.Run("full flash", func(t *testing.T) {
		n, m := pair(t)
		n.saveErr = errors.New("no space left")
		n.pass(time.Minute)
		wantStatus(t, m, "no space left")
		n.saveErr = nil
		n.enrolAll(2 * refusalPause)
	})
	t.Run("full mesh", func(t *testing.T) {
		settings := mesh.DefaultSettings()
		settings.Plan.Nodes = netip.MustParsePrefix("10.0.0.0/30")
		n := newNetwork(t, 1, 3, settings)
		n.connect(0, 1, 1)
		n.connect(1, 2, 1)
		n.pass(time.Minute)
		wantStatus(t, n.nodes[2], "the mesh is full")
	})
}

func TestShortWelcomeDoesNotSpoilTheHandshake(t *testing.T) {
	n, m := pair(t)
	n.run(time.Second, func() bool { return m.joiner.attempt != nil })
	short := m.joiner.attempt.request
	short.kind = kindWelcome
	if m.joiner.ReceiveLink(n.now, n.nodes[0].peer(), short.append(nil)) == nil {
		t.Error("no error")
	}
	n.enrolAll(firstRetry * 2)
}

func TestFloodIsBounded(t *testing.T) {
	n, _ := pair(t)
	p := n.nodes[0].proxy
	n.events = nil
	for i := range 5000 {
		from := mesh.Peer{Device: "mesh0", Addr: mesh.MAC{4: byte(i >> 8), 5: byte(i)}.LinkLocal()}
		n.check(p.ReceiveLink(n.now, from, message{kind: kindHello, mesh: p.mesh}.append(nil)))
	}
	if len(n.events) != proxyBurst || len(p.newcomers) != maxNewcomers {
		t.Errorf("%d forwarded, %d remembered", len(n.events), len(p.newcomers))
	}
}

// FuzzMessages feeds every part, at each step of a real handshake.
func FuzzMessages(f *testing.F) {
	for k := range byte(9) {
		f.Add(k, k, make([]byte, 100))
	}
	f.Fuzz(func(t *testing.T, k, steps byte, body []byte) {
		n, m := pair(t)
		n.run(time.Second, func() bool {
			return m.joiner.attempt != nil && len(n.requests) > 0 && (steps%2 == 0 || m.joiner.attempt.fromManager != nil)
		})
		e := envelope{m.peer(), message{kind(k), m.joiner.party.mesh, m.joiner.attempt.request.session, body}}
		for _, payload := range [][]byte{body, e.append(nil), e.bytes()} {
			_ = m.joiner.ReceiveLink(n.now, n.nodes[0].peer(), payload)
			_ = n.nodes[0].proxy.ReceiveLink(n.now, m.peer(), payload)
			_ = n.nodes[0].proxy.Receive(n.now, 1, payload)
			_ = n.authority.Receive(n.now, 1, payload)
		}
		if m.joiner.Grant() != nil || n.saves != 0 {
			t.Fatal("noise led to enrolment")
		}
	})
}

// The recording stands for routers in the field: it must always be understood.
func TestRecordedHelloIsStillWelcome(t *testing.T) {
	n, _ := pair(t)
	hello, _ := hex.DecodeString("fe800000000000006d63000000000001056d657368300310b0bb1aeb0ba772e498a12319cf0ec1" +
		"000000014a12fdab13c0a039c3146f6714c19f1b14332171e9f3438fcf24a0668c4bea46cb5b1421499b9dfa0592057626062b53")
	if err := n.authority.Receive(n.now, 1, hello); err != nil || len(n.authority.sessions) != 1 {
		t.Fatalf("%v, %d sessions", err, len(n.authority.sessions))
	}
}
