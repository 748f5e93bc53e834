package settings

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
)

// line is a row of members, all of which hold the mesh's key.
type line struct {
	t      testing.TB
	nodes  []*member
	random *rand.Rand
	loss   float64
	sent   int
	now    time.Time
}

type member struct {
	backbone.Backbone
	*Service
	line           *line
	id             mesh.NodeID
	saves, adopted int
	saveErr        error
}

func (m *member) Send(now time.Time, to mesh.NodeID, _ backbone.Port, payload []byte) {
	if len(payload) > backbone.MaxPayload {
		m.line.t.Errorf("a message of %d bytes", len(payload))
	}
	if m.line.sent++; m.line.random.Float64() >= m.line.loss {
		if err := m.line.nodes[to-1].Receive(now, m.id, payload); err != nil {
			m.line.t.Error(err)
		}
	}
}

func newLine(t testing.TB, seed byte, n int) *line {
	l := &line{t: t, random: rand.New(rand.NewPCG(1, 2)), now: time.Unix(1, 0)}
	for i := range n {
		state, err := identity.Found(rand.NewChaCha8([32]byte{seed}), "roof", mesh.DefaultSettings())
		if err != nil {
			t.Fatal(err)
		}
		m := &member{line: l, id: mesh.NodeID(i + 1)}
		state.Grant.Certificate.Node = m.id
		m.Service = New(Config{
			State: state, Backbone: m, Log: slog.New(slog.DiscardHandler),
			Save:    func(identity.Document) error { m.saves++; return m.saveErr },
			Adopted: func(time.Time, identity.Document) { m.adopted++ },
		})
		l.nodes = append(l.nodes, m)
	}
	return l
}

func (l *line) hellos(rounds int) {
	for range rounds {
		l.now = l.now.Add(time.Second)
		for i, b := range l.nodes[1:] {
			a := l.nodes[i]
			a.Heard(l.now, b.id, b.Version())
			b.Heard(l.now, a.id, a.Version())
		}
	}
}

func named(name string) mesh.Settings {
	s := mesh.DefaultSettings()
	s.Name = name
	return s
}

func TestRivalDocumentsSettleDespiteLoss(t *testing.T) {
	l := newLine(t, 1, 8)
	l.loss = 0.5
	if err := errors.Join(l.nodes[0].Publish(l.now, named("west")), l.nodes[7].Publish(l.now, named("east"))); err != nil {
		t.Fatal(err)
	}
	l.hellos(60)
	for _, m := range l.nodes {
		if d := m.Document(); d.Settings.Name != "east" || m.saves != m.adopted || m.saves == 0 {
			t.Errorf("%v has %+v after %d saves and %d callbacks", m.id, d.Content, m.saves, m.adopted)
		}
	}
	l.sent = 0
	if l.hellos(5); l.sent != 0 {
		t.Errorf("%d messages between nodes that agree", l.sent)
	}
}

func TestLargestDocumentsSpreadDespiteLoss(t *testing.T) {
	l := newLine(t, 1, 5)
	l.loss = 0.1
	longest := mesh.Host{
		IP: netip.MustParseAddr("100.100.100.100"), IP6: netip.MustParseAddr("2001:1db8:1111:1111:1111:1111:1111:1111"), Name: strings.Repeat("x", 63),
	}
	for i, name := range map[int]string{0: "west", 4: "east"} {
		s := named(name)
		s.Hosts = slices.Repeat([]mesh.Host{longest}, mesh.MaxHosts)
		if err := l.nodes[i].Publish(l.now, s); err != nil {
			t.Fatal(err)
		}
	}
	l.hellos(100)
	for _, m := range l.nodes {
		if s := m.Document().Settings; s.Name != "east" || len(s.Hosts) != mesh.MaxHosts || m.fetch.held != nil {
			t.Errorf("%v has %q with %d hosts, and %d bytes more", m.id, s.Name, len(s.Hosts), len(m.fetch.held))
		}
	}
}

func TestSettingsCanBeTakenBack(t *testing.T) {
	m, s := newLine(t, 1, 1).nodes[0], mesh.DefaultSettings()
	before := m.Document().Settings
	s.Isolate, s.Hosts, s.DHCPServers = true, []mesh.Host{{Name: "pc"}}, s.DNS
	if err := errors.Join(m.Publish(m.line.now, s), m.Publish(m.line.now, mesh.DefaultSettings())); err != nil {
		t.Fatal(err)
	}
	if after := m.Document().Settings; !reflect.DeepEqual(after, before) {
		t.Errorf("left with %+v", after)
	}
}

func TestPublishOnlyRealChanges(t *testing.T) {
	m := newLine(t, 1, 1).nodes[0]
	if err := m.Publish(m.line.now, mesh.DefaultSettings()); err != nil || m.saves != 0 {
		t.Errorf("unchanged settings: %v, %d saves", err, m.saves)
	}
	moved := mesh.DefaultSettings()
	moved.Plan.Clients = netip.MustParsePrefix("10.9.0.0/16")
	if m.Publish(m.line.now, moved) == nil {
		t.Error("the address range was changed")
	}
	m.saveErr = errors.New("disk full")
	if m.Publish(m.line.now, named("new")) == nil || m.Document().Version != 1 {
		t.Error("settings were published without being saved")
	}
}

func TestOldAndForeignDocumentsChangeNothing(t *testing.T) {
	m, stranger := newLine(t, 1, 1).nodes[0], newLine(t, 2, 1).nodes[0]
	now, old := m.line.now, m.Document()
	if err := errors.Join(m.Publish(now, named("a")), stranger.Publish(now, named("b")), stranger.Publish(now, named("c"))); err != nil {
		t.Fatal(err)
	}
	oldErr := m.Receive(now, 2, append([]byte{kindDocument}, old.Bytes()...))
	foreignErr := m.Receive(now, 2, append([]byte{kindDocument}, stranger.Document().Bytes()...))
	if oldErr != nil || foreignErr == nil || m.Document().Settings.Name != "a" {
		t.Errorf("errors %v and %v, settings %+v", oldErr, foreignErr, m.Document().Content)
	}
}

func FuzzReceive(f *testing.F) {
	l := newLine(f, 1, 2)
	l.loss = 1
	m := l.nodes[0]
	before := m.Document().Bytes()
	f.Add([]byte{kindHave, 0, 0, 0, 9, 0, 1})
	f.Add(append([]byte{kindDocument}, before...))
	f.Add([]byte{kindPart, 0, 0, 0, 9, 0, 1, 0, 0, 0, 2, 0, 0, 0, 0, '{'})
	f.Fuzz(func(t *testing.T, payload []byte) {
		if err := m.Receive(l.now, 2, payload); !bytes.Equal(m.Document().Bytes(), before) {
			t.Fatalf("%q changed the settings (%v)", payload, err)
		}
	})
}
