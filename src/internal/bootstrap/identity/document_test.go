package identity

import (
	"bytes"
	"net/netip"
	"strings"
	"testing"

	"meshcluster/internal/mesh"
)

func TestDocumentKeepsUnknownSettings(t *testing.T) {
	s := found(t, 1)
	later, err := s.Manager.Key.sign(documentPurpose, map[string]any{
		"version": 7, "signer": 1,
		"settings": struct {
			mesh.Settings
			SSID string `json:"ssid"`
		}{s.Grant.Document.Settings, "café"},
	})
	if err != nil {
		t.Fatal(err)
	}
	d, err := ParseDocument(later)
	if err != nil || d.Verify(s.Grant.Mesh) != nil || !bytes.Equal(d.Bytes(), later) {
		t.Fatalf("a later release's document was not taken as it is: %v", err)
	}
	d.Settings.Metric = mesh.Hops
	d, err = s.Manager.Key.Revise(d, 2, d.Settings)
	if err != nil || d.Edition != (Edition{8, 2}) || d.Settings.Metric != mesh.Hops || !bytes.Contains(d.Bytes(), []byte(`"ssid":"café"`)) {
		t.Fatalf("revised to %s, %v", d.signed.body(), err)
	}
}

func TestUnusableSettingsAreRefused(t *testing.T) {
	for cause, spoil := range map[string]func(*mesh.Settings){
		"at most":   func(s *mesh.Settings) { s.Name = strings.Repeat("x", MaxDocument) },
		"overlaps":  func(s *mesh.Settings) { s.Plan.Nodes = s.Plan.Clients },
		"/16 to":    func(s *mesh.Settings) { s.Plan.Nodes = netip.MustParsePrefix("11.0.0.0/8") },
		"be IPv4, ": func(s *mesh.Settings) { s.Plan.Clients = netip.Prefix{} },
	} {
		settings := mesh.DefaultSettings()
		spoil(&settings)
		_, err := found(t, 1).Manager.Key.Revise(Document{}, 1, settings)
		wantError(t, err, cause)
	}
}

func TestSignaturesServeOneMeshAndOnePurpose(t *testing.T) {
	ours, theirs := found(t, 1).Grant, found(t, 2).Grant
	wantError(t, theirs.Document.Verify(ours.Mesh), "did not sign")
	wantError(t, theirs.Certificate.Verify(ours.Mesh), "did not sign")
	wantError(t, Certificate{signed: ours.Document.signed}.Verify(ours.Mesh), "did not sign")
	wantError(t, ours.Verify(theirs.Certificate.Key), "another node's")
	if ours.Mesh.ULA() == theirs.Mesh.ULA() || ours.Group.Key == ours.SAE {
		t.Error("values that must differ are equal")
	}
}

func TestAdmit(t *testing.T) {
	plan := mesh.Plan{Nodes: netip.MustParsePrefix("10.0.0.0/29")}
	r := found(t, 1).Manager.Registry
	for _, c := range []struct {
		key        byte
		name, want string
		node       mesh.NodeID
	}{
		{1, "roof-3", "roof-3", 2},
		{2, "Roof", "Roof-4", 3},
		{2, "Roof", "Roof-4", 3},
		{3, "\x1b\n", "node", 4},
		{4, "a" + strings.Repeat("é", MaxName), "a" + strings.Repeat("é", MaxName/2-1), 5},
		{1, "attic", "attic", 2},
		{5, "roof", "roof-6", 6},
	} {
		got, next, err := r.Admit(Key{c.key}, c.name, 1, plan)
		if r = next; err != nil || got.Node != c.node || got.Name != c.want {
			t.Fatalf("%q became %q, %v (%v), want %q, %v", c.name, got.Name, got.Node, err, c.want, c.node)
		}
	}
	_, _, err := r.Admit(Key{6}, "late", 1, plan)
	wantError(t, err, "room for 6 nodes")
}

func FuzzParseDocument(f *testing.F) {
	g := found(f, 1).Grant
	f.Add(g.Document.Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		if d, err := ParseDocument(b); err == nil && d.Verify(g.Mesh) == nil && !bytes.Equal(b, g.Document.Bytes()) {
			t.Fatalf("accepted %q", b)
		}
	})
}
