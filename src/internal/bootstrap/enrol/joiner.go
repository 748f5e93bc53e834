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

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
)

const (
	firstSeek, slowestSeek   = 20 * time.Millisecond, 3 * time.Second
	firstRetry, slowestRetry = 40 * time.Millisecond, time.Second
	// maxTries is how often a request is sent before the handshake starts again.
	maxTries     = 48
	refusalPause = 5 * time.Second

	// Another mesh's packets nudge for ever, so only so many nudges count.
	nudgeInterval, nudgeBurst = 15 * time.Second, 8
	// A search that is still this brisk needs no nudge.
	briskSeek = 100 * time.Millisecond
)

// JoinerConfig is what a Joiner needs.
type JoinerConfig struct {
	Key    identity.Key // the node's own, private
	Invite identity.Invite
	Name   string
	// Send transmits on a link. A peer with no device stands for every device.
	Send   func(to mesh.Peer, payload []byte)
	Random io.Reader
	Log    *slog.Logger
}

// Joiner is a newcomer's side of enrolment. It tries until it has a grant.
type Joiner struct {
	c           JoinerConfig
	party       party
	neighbours  candidates
	seek, retry backoff
	nudges      *rate.Limiter

	attempt     *attempt
	pausedUntil time.Time
	trouble     string // why the last attempt failed
	grant       *identity.Grant
}

// attempt is one handshake.
type attempt struct {
	noise       *noise.HandshakeState
	request     message            // repeated until it is answered
	fromManager *noise.CipherState // once the request is the proof
	tries       int
	pieces      [][]byte
}

// NewJoiner makes a Joiner, which starts to seek at the first Advance.
func NewJoiner(c JoinerConfig) *Joiner {
	return &Joiner{
		c:      c,
		party:  newParty(c.Key, c.Invite.Mesh, c.Random, true),
		seek:   backoff{first: firstSeek, longest: slowestSeek},
		retry:  backoff{first: firstRetry, longest: slowestRetry},
		nudges: rate.NewLimiter(rate.Every(nudgeInterval), nudgeBurst),
	}
}

// Grant is the verified result, or nil while there is none.
func (j *Joiner) Grant() *identity.Grant { return j.grant }

// Status tells an operator what the Joiner is waiting for.
func (j *Joiner) Status() string {
	switch {
	case j.grant != nil:
		return fmt.Sprintf("enrolled as %s (%v)", j.grant.Certificate.Name, j.grant.Certificate.Node)
	case len(j.neighbours) == 0:
		return fmt.Sprintf("waiting for a neighbour that is in the invite's mesh (%v)", j.c.Invite.Mesh)
	case j.neighbours.best() == nil:
		return "waiting for a manager: the neighbours are in the mesh, but have no route to one"
	case j.trouble != "":
		return j.trouble
	}
	return fmt.Sprintf("waiting for the manager to answer through %v", j.neighbours.best().peer)
}

// Nudge says that there may be a new neighbour. Call Advance after it.
func (j *Joiner) Nudge(now time.Time) {
	if j.seek.interval > briskSeek && j.nudges.AllowN(now, 1) {
		j.seek.restart(now)
	}
}

// Advance sends what is due, and returns when it next has work, or the zero
// time once there is a grant. Call it after every event.
func (j *Joiner) Advance(now time.Time) time.Time {
	if j.grant != nil {
		return time.Time{}
	}
	if j.seek.next.IsZero() {
		j.seek.restart(now)
	}
	// Seeking goes on during a handshake, since a better neighbour may turn up.
	if j.seek.fire(now) {
		j.neighbours.expire(now)
		j.c.Send(everyone, message{kind: kindSeek, mesh: j.party.mesh}.append(nil))
	}
	if j.retry.fire(now) {
		j.request(now)
	}
	return mesh.Earliest(j.seek.next, j.retry.next)
}

func (j *Joiner) request(now time.Time) {
	via := j.neighbours.best()
	if via == nil {
		j.retry.stop()
		return
	}
	if j.attempt == nil || j.attempt.tries == maxTries {
		if err := j.begin(); err != nil {
			j.fail(now, "cannot begin to enrol: "+err.Error())
			return
		}
	}
	j.attempt.tries++
	via.silent++
	j.c.Send(via.peer, j.attempt.request.append(nil))
}

func (j *Joiner) begin() error {
	var id sessionID
	if _, err := io.ReadFull(j.c.Random, id[:]); err != nil {
		return err
	}
	hs, err := j.party.handshake(id, j.c.Invite.PSK())
	if err != nil {
		return err
	}
	hello, _, _, err := hs.WriteMessage(be32(uint32(j.c.Invite.ID)), nil)
	if err != nil {
		return err
	}
	j.attempt = &attempt{noise: hs, request: message{kindHello, j.party.mesh, id, hello}}
	return nil
}

// ReceiveLink handles an unauthenticated payload from a neighbour. Call Advance after it.
func (j *Joiner) ReceiveLink(now time.Time, from mesh.Peer, payload []byte) error {
	m, err := parseMessage(payload)
	if err != nil || m.mesh != j.party.mesh || j.grant != nil {
		return err
	}
	if m.kind == kindOffer {
		return j.receiveOffer(now, from, m.body)
	}
	if j.attempt == nil || m.session != j.attempt.request.session {
		return nil
	}
	switch sent := j.attempt.request.kind; {
	case m.kind == kindWelcome && sent == kindHello:
		return j.receiveWelcome(now, from, m.body)
	case m.kind == kindVerdict && sent == kindProof:
		return j.receiveVerdict(now, m.body)
	case m.kind == kindNotice:
		return j.receiveNotice(m.body)
	}
	return nil
}

func (j *Joiner) receiveOffer(now time.Time, from mesh.Peer, body []byte) error {
	if len(body) < 4 {
		return errShort
	}
	opened := j.neighbours.offered(now, from, binary.BigEndian.Uint32(body))
	if opened && (j.retry.next.IsZero() || j.retry.interval > 2*firstRetry) {
		j.retry.restart(now)
		if now.Before(j.pausedUntil) {
			j.retry.next = j.pausedUntil
		}
	}
	return nil
}

func (j *Joiner) receiveWelcome(now time.Time, from mesh.Peer, body []byte) error {
	if len(body) < minWelcome {
		return errShort // Noise would notice too late to undo its state
	}
	a := j.attempt
	payload, _, _, err := a.noise.ReadMessage(nil, body)
	if err != nil {
		return fmt.Errorf("enrolment welcome: %w", err)
	}
	if err := checkCredentials(payload, j.c.Invite.Mesh, identity.Key(a.noise.PeerStatic())); err != nil {
		j.fail(now, fmt.Sprintf("the node that answered through %v is not the mesh's manager: %v", from, err))
		return nil
	}
	if payload, err = json.Marshal(application{identity.CleanName(j.c.Name)}); err != nil {
		return err
	}
	if a.request.body, _, a.fromManager, err = a.noise.WriteMessage(nil, payload); err != nil {
		j.attempt = nil
		return fmt.Errorf("enrolment welcome: %w", err)
	}
	a.request.kind, a.tries = kindProof, 0
	j.neighbours.answered(now, from)
	j.retry.restart(now)
	return nil
}

func (j *Joiner) receiveVerdict(now time.Time, body []byte) error {
	if len(body) < 3 || body[0] >= body[1] || body[1] > maxPieces {
		return errors.New("malformed enrolment verdict")
	}
	a := j.attempt
	if len(a.pieces) != int(body[1]) {
		a.pieces = make([][]byte, body[1])
	}
	a.pieces[body[0]] = bytes.Clone(body[2:])
	if slices.ContainsFunc(a.pieces, func(p []byte) bool { return p == nil }) {
		return nil
	}
	payload, err := a.fromManager.Decrypt(nil, nil, slices.Concat(a.pieces...))
	if err != nil {
		return fmt.Errorf("enrolment verdict: %w", err)
	}
	if j.grant, err = j.accept(payload); err != nil {
		j.fail(now, "the manager did not let this node in: "+err.Error())
		return nil
	}
	j.c.Log.Info("joined the mesh", "mesh", j.grant.Document.Settings.Name, "name", j.grant.Certificate.Name, "number", int(j.grant.Certificate.Node))
	return nil
}

func (j *Joiner) accept(payload []byte) (*identity.Grant, error) {
	var v verdict
	if err := json.Unmarshal(payload, &v); err != nil {
		return nil, err
	}
	if v.Grant == nil {
		return nil, errors.New(v.Refusal)
	}
	if v.Grant.Mesh.Fingerprint() != j.c.Invite.Mesh {
		return nil, errors.New("its grant is for another mesh")
	}
	if err := v.Grant.Verify(identity.Key(j.party.static.Public)); err != nil {
		return nil, err
	}
	return v.Grant, nil
}

// receiveNotice never delays a retry, because anyone can forge a notice.
func (j *Joiner) receiveNotice(body []byte) error {
	if len(body) < 1 {
		return errShort
	}
	switch sent := j.attempt.request.kind; {
	case body[0] == noticeBadInvite && sent == kindHello:
		j.report("the manager does not accept this invite: get a new one from it, and join again")
	case body[0] == noticeForgotten && sent == kindProof:
		j.attempt = nil
	}
	return nil
}

func (j *Joiner) fail(now time.Time, why string) {
	j.report(why)
	j.attempt = nil
	j.pausedUntil = now.Add(refusalPause)
	j.retry.restart(j.pausedUntil)
}

func (j *Joiner) report(trouble string) {
	if trouble != j.trouble {
		j.trouble = trouble
		j.c.Log.Warn("not enrolled yet", "reason", trouble)
	}
}
