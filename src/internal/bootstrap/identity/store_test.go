package identity

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"meshcluster/internal/mesh"
)

func newStore(t *testing.T) Store { return Store{filepath.Join(t.TempDir(), "etc", "meshcluster")} }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func load(t *testing.T, s Store) State {
	t.Helper()
	state, err := s.Load()
	check(t, err)
	return state
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	check(t, err)
	return b
}

func storeWith(t *testing.T, raw []byte) Store {
	t.Helper()
	s := Store{t.TempDir()}
	check(t, os.WriteFile(s.Path(), raw, 0o600))
	return s
}

func TestFromInviteToMemberAndBack(t *testing.T) {
	manager, node := newStore(t), newStore(t)
	_, err := manager.Invite()
	wantError(t, err, "in no mesh")
	founder, err := manager.Create("roof", mesh.DefaultSettings())
	check(t, err)
	_, err = manager.Create("roof", mesh.DefaultSettings())
	wantError(t, err, "already in")
	invite, err := manager.Invite()
	check(t, err)
	foreign := found(t, 9).Manager.Invite()

	check(t, node.Join(foreign))
	check(t, node.Join(invite))
	joining := load(t, node)
	if *joining.Invite != invite {
		t.Fatal("the second invite did not replace the first")
	}
	record, registry, err := founder.Manager.Registry.Admit(joining.Key.Public(), "attic", invite.ID, founder.Grant.Document.Settings.Plan)
	check(t, err)
	check(t, manager.SaveRegistry(registry))
	grant := *founder.Grant
	grant.Certificate, err = founder.Manager.Key.Certify(record.Subject)
	check(t, err)
	check(t, node.SaveGrant(grant))
	if got := load(t, node); got.Invite != nil || got.Grant.Certificate.Node != 2 || len(load(t, manager).Manager.Registry) != 2 {
		t.Fatalf("after enrolment: %+v", got)
	}
	_, err = node.Invite()
	wantError(t, err, "not a manager")
	wantError(t, node.Join(foreign), "another mesh")

	before, err := os.Stat(node.Path())
	check(t, err)
	check(t, errors.Join(node.Join(invite), node.SaveGrant(grant), node.SaveDocument(grant.Document)))
	after, err := os.Stat(node.Path())
	check(t, err)
	if !os.SameFile(before, after) || !before.ModTime().Equal(after.ModTime()) {
		t.Error("the file was written without a change")
	}
	dir, err := os.Stat(node.Dir)
	check(t, err)
	if dir.Mode().Perm() != 0o700 || after.Mode().Perm() != 0o600 {
		t.Errorf("modes are %v and %v", dir.Mode(), after.Mode())
	}

	check(t, errors.Join(node.Leave(), manager.Leave()))
	if load(t, node) != (State{Key: joining.Key}) || load(t, manager) != (State{Key: founder.Key}) {
		t.Error("leaving did not keep the node's key alone")
	}
	// A daemon that has not noticed must not bring the membership back.
	wantError(t, node.SaveGrant(grant), "left")
	wantError(t, node.SaveDocument(grant.Document), "left")
	wantError(t, manager.SaveRegistry(registry), "left")
}

func TestWritersTakeTurns(t *testing.T) {
	s := newStore(t)
	var wg sync.WaitGroup
	var created atomic.Int32
	for range 8 {
		wg.Go(func() {
			if _, err := s.Create("roof", mesh.DefaultSettings()); err == nil {
				created.Add(1)
			}
		})
	}
	wg.Wait()
	if created.Load() != 1 {
		t.Fatalf("%d meshes were created", created.Load())
	}
}

func TestDamagedFileIsReportedAndKept(t *testing.T) {
	good := readFile(t, "testdata/manager.json")
	for _, raw := range [][]byte{
		{}, good[:len(good)/2], make([]byte, len(good)), []byte("null"), []byte(`{"format":1}`),
		bytes.Replace(good, []byte(`"registry"`), []byte(`"regisXry"`), 1),
		bytes.Replace(good, []byte(`"sae"`), []byte(`"saX"`), 1),
	} {
		s := storeWith(t, raw)
		_, loadErr := s.Load()
		_, createErr := s.Create("roof", mesh.DefaultSettings())
		for _, err := range []error{loadErr, createErr, s.Join(found(t, 1).Manager.Invite())} {
			wantError(t, err, s.Path()+" is damaged")
		}
		check(t, s.Leave())
		if !bytes.Equal(readFile(t, s.Path()+".damaged"), raw) || load(t, s) != (State{}) {
			t.Fatal("leaving did not set the file aside")
		}
	}
	wantError(t, storeWith(t, []byte(`{"format":2,"key":[]}`)).Leave(), "later release")
}

func TestSavingKeepsALaterReleasesSections(t *testing.T) {
	s := storeWith(t, bytes.Replace(readFile(t, "testdata/manager.json"), []byte("{"), []byte(`{"revoked":7,`), 1))
	state := load(t, s)
	d, err := state.Manager.Key.Revise(state.Grant.Document, 1, mesh.DefaultSettings())
	check(t, err)
	check(t, errors.Join(s.SaveDocument(d), s.SaveDocument(state.Grant.Document)))
	if load(t, s).Grant.Document.Version != 2 || !bytes.Contains(readFile(t, s.Path()), []byte(`"revoked": 7`)) {
		t.Fatalf("saved %s", readFile(t, s.Path()))
	}
}

// The samples stand for routers in the field: add to them, never change them.
func TestSamplesStillOpen(t *testing.T) {
	open := func(name string) State { return load(t, storeWith(t, readFile(t, "testdata/"+name))) }
	manager, member, joining := open("manager.json"), open("member.json"), open("joining.json")
	invite := manager.Manager.Invite()
	if *joining.Invite != invite || invite.PSK() != manager.Manager.Key.PSK(invite.ID) {
		t.Error("the manager no longer recognises the invite that it gave out")
	}
	if member.Grant.Certificate.Subject != manager.Manager.Registry[1].Subject || member.Grant.Group != manager.Grant.Group {
		t.Errorf("the member reads as %+v", member.Grant.Certificate.Subject)
	}
	if s := member.Grant.Document.Settings; s.Plan.ULA != member.Grant.Mesh.ULA() || s.Plan.Clients.String() != "10.212.0.0/16" || s.LeaseSeconds != 3600 {
		t.Errorf("the settings read as %+v", s)
	}
}

func FuzzStateFile(f *testing.F) {
	for _, name := range []string{"manager", "member", "joining"} {
		f.Add(readFile(f, "testdata/"+name+".json"))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if got, err := (Store{}).parse(raw); err == nil && got.Key == (Key{}) {
			t.Fatalf("%q reads as a new node", raw)
		}
	})
}
