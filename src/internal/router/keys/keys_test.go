package keys

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
)

// post is a backbone that keeps what is sent.
type post struct {
	backbone.Backbone
	roots []backbone.Root
	sent  [][]byte
}

func (p *post) Roots() []backbone.Root { return p.roots }

func (p *post) Send(_ time.Time, _ mesh.NodeID, _ backbone.Port, payload []byte) {
	p.sent = append(p.sent, payload)
}

// pair is the manager of a mesh, node 1, and a member, node 2.
func pair(t testing.TB, seed byte) (manager, member *Service, memberPost *post) {
	state, err := identity.Found(rand.NewChaCha8([32]byte{seed}), "manager", mesh.DefaultSettings())
	if err != nil {
		t.Fatal(err)
	}
	grant := *state.Grant
	if grant.Certificate, err = state.Manager.Key.Certify(identity.Subject{Node: 2, Name: "member", Key: identity.Key{seed, 2}}); err != nil {
		t.Fatal(err)
	}
	memberPost = &post{roots: []backbone.Root{{Node: 1}}}
	member = New(&grant, memberPost, nil)
	member.Enabled = true
	return New(state.Grant, &post{}, nil), member, memberPost
}

func TestRootIsToldAgainOnlyAfterARestart(t *testing.T) {
	manager, member, out := pair(t, 1)
	now := time.Unix(1, 0)
	member.Advance(member.Advance(now)) // the first offer is lost
	if err := manager.Receive(now, 2, out.sent[1]); err != nil {
		t.Fatal(err)
	}
	if err := member.Receive(now, 1, manager.backbone.(*post).sent[0]); err != nil {
		t.Fatal(err)
	}
	if manager.Keys()[2] != (identity.Key{1, 2}) || len(member.Keys()) != 1 {
		t.Errorf("keys %v and %v", manager.Keys(), member.Keys())
	}
	if member.Advance(now.Add(time.Hour)); len(out.sent) != 2 {
		t.Errorf("%d offers to a root that has answered", len(out.sent))
	}
	out.roots[0].Life++
	if member.Advance(now.Add(time.Hour)); len(out.sent) != 3 {
		t.Error("no offer to a root that has restarted")
	}
}

func FuzzOnlyTheSendersOwnCertificateCounts(f *testing.F) {
	for seed := range byte(2) {
		manager, member, _ := pair(f, seed)
		f.Add(slices.Concat([]byte{kindOffer}, member.own))
		f.Add(slices.Concat([]byte{kindAnswer}, manager.own))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		manager, _, _ := pair(t, 1)
		_ = manager.Receive(time.Unix(1, 0), 2, payload)
		if key, known := manager.Keys()[2]; known && key != (identity.Key{1, 2}) {
			t.Errorf("took %v for the member's key", key)
		}
	})
}
