package enrol

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/flynn/noise"
	"golang.org/x/time/rate"

	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
)

const (
	maxSessions = 256
	sessionLife = 30 * time.Second

	// Handshakes begun in a second, and at once.
	handshakeRate, handshakeBurst = 50, 50
	// Strangers must not be able to fill the log.
	complaintInterval = 10 * time.Second
)

// AuthorityConfig is what an Authority needs.
type AuthorityConfig struct {
	State    identity.State // of a manager
	Backbone backbone.Backbone
	// Document returns the settings in force.
	Document func() identity.Document
	// Save keeps the registry across reboots. No grant leaves before it has.
	Save   func(identity.Registry) error
	Random io.Reader
	Log    *slog.Logger
}

// Authority admits newcomers. A manager runs one, as the backbone.Service on
// backbone.PortEnrol.
type Authority struct {
	c          AuthorityConfig
	party      party
	registry   identity.Registry
	sessions   []*session // oldest first
	handshakes *rate.Limiter
	complaints *rate.Limiter
}

// session remembers its answers, so that a repeated request costs nothing.
type session struct {
	id      sessionID
	invite  identity.InviteID
	expires time.Time
	noise   *noise.HandshakeState // nil once the verdict is in

	hello, welcome []byte
	proof          []byte
	verdict        [][]byte
}

// NewAuthority starts from the registry in the manager's state.
func NewAuthority(c AuthorityConfig) *Authority {
	return &Authority{
		c:          c,
		party:      newParty(c.State.Key, c.State.Grant.Mesh.Fingerprint(), c.Random, false),
		registry:   c.State.Manager.Registry,
		handshakes: rate.NewLimiter(handshakeRate, handshakeBurst),
		complaints: rate.NewLimiter(rate.Every(complaintInterval), 1),
	}
}

// Registry lists the members. The caller must not change it.
func (a *Authority) Registry() identity.Registry { return a.registry }

// Receive implements backbone.Service.
func (a *Authority) Receive(now time.Time, proxy mesh.NodeID, payload []byte) error {
	e, err := parseEnvelope(payload)
	if err != nil || e.mesh != a.party.mesh {
		return err
	}
	reply := func(k kind, body []byte) {
		a.c.Backbone.Send(now, proxy, backbone.PortEnrolBack, envelope{e.newcomer, message{k, e.mesh, e.session, body}}.bytes())
	}
	var s *session
	if i := slices.IndexFunc(a.sessions, func(s *session) bool { return s.id == e.session }); i >= 0 {
		s = a.sessions[i]
	}
	switch {
	case e.kind == kindHello && s == nil:
		return a.begin(now, proxy, e, reply)
	case e.kind == kindHello && bytes.Equal(e.body, s.hello):
		reply(kindWelcome, s.welcome)
	case e.kind == kindProof && s == nil:
		reply(kindNotice, []byte{noticeForgotten})
	case e.kind == kindProof:
		if s.noise != nil {
			if err := a.conclude(now, s, e.body); err != nil {
				return fmt.Errorf("enrolment proof: %w", err)
			}
		}
		if bytes.Equal(e.body, s.proof) {
			for i, piece := range s.verdict {
				reply(kindVerdict, append([]byte{byte(i), byte(len(s.verdict))}, piece...))
			}
		}
	}
	return nil
}

// begin answers a hello. That may be a recording, so it changes nothing lasting.
func (a *Authority) begin(now time.Time, proxy mesh.NodeID, e envelope, reply func(kind, []byte)) error {
	if len(e.body) < 4 {
		return errShort
	}
	invite := identity.InviteID(binary.BigEndian.Uint32(e.body))
	hs, err := a.party.handshake(e.session, a.c.State.Manager.Key.PSK(invite))
	if err != nil {
		return err
	}
	if _, _, _, err := hs.ReadMessage(nil, e.body[4:]); errors.Is(err, noise.ErrShortMessage) {
		return errShort
	} else if err != nil {
		if a.complaints.AllowN(now, 1) {
			a.c.Log.Warn("refused a node whose invite this mesh did not issue", "via", proxy, "address", e.newcomer.Addr)
		}
		reply(kindNotice, []byte{noticeBadInvite})
		return nil
	}
	if !a.handshakes.AllowN(now, 1) {
		return nil
	}
	payload, err := json.Marshal(credentials{a.c.State.Grant.Mesh, a.c.State.Grant.Certificate})
	if err != nil {
		return err
	}
	welcome, _, _, err := hs.WriteMessage(nil, payload)
	if err != nil {
		return fmt.Errorf("enrolment hello: %w", err)
	}
	if len(a.sessions) == maxSessions {
		a.sessions = slices.Delete(a.sessions, 0, 1)
	}
	a.sessions = append(a.sessions, &session{
		id: e.session, invite: invite, expires: now.Add(sessionLife),
		noise: hs, hello: bytes.Clone(e.body), welcome: welcome,
	})
	reply(kindWelcome, welcome)
	return nil
}

// conclude reads a proof, which only a live holder of the invite and of the
// node's key can make, and decides.
func (a *Authority) conclude(now time.Time, s *session, proof []byte) error {
	payload, _, toNewcomer, err := s.noise.ReadMessage(nil, proof)
	if err != nil {
		return err
	}
	key := identity.Key(s.noise.PeerStatic())
	s.noise = nil
	var app application
	if err := json.Unmarshal(payload, &app); err != nil {
		return err
	}
	var v verdict
	if v.Grant, err = a.admit(key, app.Name, s.invite); err != nil {
		v.Refusal = err.Error()
		if a.complaints.AllowN(now, 1) {
			a.c.Log.Error("could not enrol a node", "name", identity.CleanName(app.Name), "err", err)
		}
	}
	if payload, err = json.Marshal(v); err != nil {
		return err
	}
	sealed, err := toNewcomer.Encrypt(nil, nil, payload)
	if err != nil {
		return err
	}
	s.proof, s.verdict = bytes.Clone(proof), slices.Collect(slices.Chunk(sealed, maxPiece))
	return nil
}

func (a *Authority) admit(key identity.Key, name string, invite identity.InviteID) (*identity.Grant, error) {
	grant := *a.c.State.Grant
	var err error
	if grant.Document, err = a.c.State.Manager.Key.Abridge(a.c.Document()); err != nil {
		return nil, err
	}
	record, registry, err := a.registry.Admit(key, name, invite, grant.Document.Settings.Plan)
	if err != nil {
		return nil, err
	}
	if grant.Certificate, err = a.c.State.Manager.Key.Certify(record.Subject); err != nil {
		return nil, err
	}
	if !slices.Equal(registry, a.registry) {
		if err := a.c.Save(registry); err != nil {
			return nil, fmt.Errorf("the list of members could not be saved: %w", err)
		}
		a.registry = registry
	}
	a.c.Log.Info("enrolled a node", "name", record.Name, "number", int(record.Node))
	return &grant, nil
}

// Advance implements backbone.Service.
func (a *Authority) Advance(now time.Time) time.Time {
	for len(a.sessions) > 0 {
		if expires := a.sessions[0].expires; now.Before(expires) {
			return expires
		}
		a.sessions = slices.Delete(a.sessions, 0, 1)
	}
	return time.Time{}
}
