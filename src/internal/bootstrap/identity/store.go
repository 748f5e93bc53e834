package identity

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"meshcluster/internal/mesh"
)

// Store keeps a node's State in a folder. Any number of processes may use the
// same folder at once.
type Store struct {
	Dir string
}

var (
	errNoMesh     = errors.New("this node is in no mesh: run 'meshcluster create', or 'meshcluster join' with an invite")
	errNotManager = errors.New("this node is not a manager: ask the node on which the mesh was created")
	errLeft       = errors.New("this node has left the mesh meanwhile")
)

// Load reads the state, which is zero on a new node.
func (s Store) Load() (State, error) {
	f, err := s.read()
	return f.State, err
}

// Create founds a mesh with this node as its manager.
func (s Store) Create(name string, settings mesh.Settings) (State, error) {
	founded, err := Found(rand.Reader, name, settings)
	if err != nil {
		return State{}, err
	}
	err = s.update(func(state *State) error {
		switch {
		case state.Grant != nil:
			return fmt.Errorf("this node is already in %s: leave it first", describe(state.Grant))
		case state.Invite != nil:
			return fmt.Errorf("this node is already joining mesh %v: leave it first", state.Invite.Mesh)
		}
		*state = founded
		return nil
	})
	if err != nil {
		return State{}, err
	}
	return founded, nil
}

// Invite returns a manager's standing invite.
func (s Store) Invite() (Invite, error) {
	state, err := s.Load()
	switch {
	case err != nil:
		return Invite{}, err
	case state.Grant == nil && state.Invite == nil:
		return Invite{}, errNoMesh
	case state.Manager == nil:
		return Invite{}, errNotManager
	}
	return state.Manager.Invite(), nil
}

// Join stores an invite, in place of any that has not led to enrolment. On a
// member of the invite's mesh it does nothing.
func (s Store) Join(invite Invite) error {
	return s.update(func(state *State) (err error) {
		if state.Grant != nil {
			if state.Grant.Mesh.Fingerprint() != invite.Mesh {
				return fmt.Errorf("this node is in %s, and the invite is for another mesh (%v): leave first", describe(state.Grant), invite.Mesh)
			}
			return nil
		}
		if state.Key == (Key{}) {
			state.Key, err = NewKey(rand.Reader)
		}
		state.Invite = &invite
		return err
	})
}

// Leave forgets the mesh, and on a manager the mesh's key. The node keeps its
// own key, and so gets its number back if it returns. A file that cannot be
// used is set aside.
func (s Store) Leave() error {
	err := s.update(func(state *State) error {
		*state = State{Key: state.Key}
		return nil
	})
	if errors.Is(err, ErrDamaged) {
		return s.setAside()
	}
	return err
}

// SaveGrant makes the node a member of the mesh whose invite it holds.
func (s Store) SaveGrant(g Grant) error {
	return s.update(func(state *State) error {
		invited := state.Invite != nil && state.Invite.Mesh == g.Mesh.Fingerprint()
		member := state.Grant != nil && state.Grant.Mesh == g.Mesh
		if !invited && !member {
			return errLeft
		}
		state.Invite, state.Grant = nil, &g
		return nil
	})
}

// SaveDocument keeps the settings, unless later ones are there already.
func (s Store) SaveDocument(d Document) error {
	return s.update(func(state *State) error {
		if state.Grant == nil || d.Verify(state.Grant.Mesh) != nil {
			return errLeft
		}
		if d.After(state.Grant.Document.Edition) {
			state.Grant.Document = d
		}
		return nil
	})
}

// SaveRegistry keeps a manager's list of members.
func (s Store) SaveRegistry(r Registry) error {
	return s.update(func(state *State) error {
		if state.Manager == nil || !slices.Contains(r, state.Manager.Registry[0]) {
			return errLeft
		}
		state.Manager.Registry = r
		return nil
	})
}

func describe(g *Grant) string {
	return fmt.Sprintf("the mesh %q (%v)", g.Document.Settings.Name, g.Mesh.Fingerprint())
}
