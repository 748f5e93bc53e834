package identity

import (
	"errors"
	"io"

	"meshcluster/internal/mesh"
)

// standingInvite is the invite that is good for any number of nodes.
const standingInvite InviteID = 1

// State is all that a node keeps across reboots. The zero State belongs to a
// node that has neither founded a mesh nor been invited to one.
type State struct {
	Key     Key      `json:"key"`               // private, X25519
	Invite  *Invite  `json:"invite,omitempty"`  // until the node has enrolled
	Grant   *Grant   `json:"grant,omitempty"`   // on a member
	Manager *Manager `json:"manager,omitempty"` // on a manager, which is a member too
}

// Grant is what makes a node a member.
type Grant struct {
	Mesh        MeshKey     `json:"mesh"`
	Certificate Certificate `json:"certificate"`
	Group       GroupKey    `json:"group"`
	SAE         Key         `json:"sae"` // for 802.11s
	Document    Document    `json:"settings"`
}

// Manager is what only a manager holds.
type Manager struct {
	Key      SigningKey `json:"key"`
	Registry Registry   `json:"registry"`
}

// Invite is the manager's standing invite.
func (m *Manager) Invite() Invite { return m.Key.Invite(standingInvite) }

// Found makes a new mesh, and returns the state of its manager, node 1.
func Found(random io.Reader, name string, settings mesh.Settings) (State, error) {
	var keys [4]Key
	for i := range keys {
		var err error
		if keys[i], err = NewKey(random); err != nil {
			return State{}, err
		}
	}
	own, signing, group, sae := keys[0], SigningKey{keys[1]}, keys[2], keys[3]

	founder := Subject{Node: 1, Name: CleanName(name), Key: own.Public(), Manager: true}
	certificate, err := signing.Certify(founder)
	if err != nil {
		return State{}, err
	}
	document, err := signing.Revise(Document{}, founder.Node, settings)
	if err != nil {
		return State{}, err
	}
	return State{
		Key:     own,
		Grant:   &Grant{signing.Mesh(), certificate, GroupKey{1, group}, sae, document},
		Manager: &Manager{signing, Registry{{Subject: founder}}},
	}, nil
}

// Verify checks that the grant is whole, and made out to this public key.
func (g *Grant) Verify(public Key) error {
	if err := g.Certificate.Verify(g.Mesh); err != nil {
		return err
	}
	if g.Certificate.Key != public {
		return errors.New("the certificate is another node's")
	}
	if g.Group.Key == (Key{}) || g.SAE == (Key{}) {
		return errors.New("a shared key is missing")
	}
	return g.Document.Verify(g.Mesh)
}

func (s State) verify() error {
	if s.Key == (Key{}) {
		return errors.New("the node's key is missing")
	}
	if s.Manager != nil {
		if s.Grant == nil || s.Manager.Key.Mesh() != s.Grant.Mesh {
			return errors.New("the signing key is not the mesh's")
		}
		if len(s.Manager.Registry) == 0 {
			return errors.New("the list of members is missing")
		}
	}
	if s.Grant != nil {
		return s.Grant.Verify(s.Key.Public())
	}
	return nil
}
