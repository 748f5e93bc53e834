// Package settings spreads a mesh's newest signed settings from neighbour to
// neighbour. Nodes advertise what they hold in their hellos, and one that hears
// something else asks for it, so the next hello repairs any loss.
//
// The package is pure, and one goroutine calls it.
package settings

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"time"

	"golang.org/x/time/rate"

	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
)

// A message is a kind and a body. Unknown kinds are ignored.
const (
	kindHave     = 1 // edition; perhaps one being fetched and the bytes held of it (4); anything else
	kindDocument = 2 // the signed document, if it fits
	kindPart     = 3 // edition, the document's size (4), offset (4), bytes

	editionLength = 6 // version (4), signer (2)
)

// Messages of each kind that a node sends in a second, and at once.
const (
	sendRate  = 10
	sendBurst = 32
)

// Config is what a Service needs.
type Config struct {
	State    identity.State // of a member
	Backbone backbone.Backbone
	// Save keeps a document across reboots.
	Save func(identity.Document) error
	// Adopted is called when a newer document has come into force.
	Adopted func(now time.Time, d identity.Document)
	Log     *slog.Logger
}

// Service is the backbone.Service on backbone.PortSettings.
type Service struct {
	c             Config
	current       identity.Document
	fetch         fetch
	asks, answers *rate.Limiter
	parts         *rate.Limiter
}

// New starts from the document in the member's grant.
func New(c Config) *Service {
	return &Service{
		c:       c,
		current: c.State.Grant.Document,
		asks:    rate.NewLimiter(sendRate, sendBurst),
		answers: rate.NewLimiter(sendRate, sendBurst),
		parts:   rate.NewLimiter(partRate, partBurst),
	}
}

// Document is the one in force.
func (s *Service) Document() identity.Document { return s.current }

// Version is the value for hellos. It mixes in the signer, so that two managers'
// documents of one version differ, and is only ever compared for equality.
func (s *Service) Version() uint32 { return s.current.Version ^ uint32(s.current.Signer-1)<<16 }

// Heard takes the Version from a neighbour's hello.
func (s *Service) Heard(now time.Time, neighbour mesh.NodeID, version uint32) {
	if version != s.Version() {
		s.ask(now, neighbour)
	}
}

func (s *Service) ask(now time.Time, neighbour mesh.NodeID) {
	if s.asks.AllowN(now, 1) {
		s.sendHave(now, neighbour)
	}
}

func (s *Service) sendHave(now time.Time, to mesh.NodeID) {
	b := appendEdition([]byte{kindHave}, s.current.Edition)
	if len(s.fetch.held) > 0 {
		b = binary.BigEndian.AppendUint32(appendEdition(b, s.fetch.edition), uint32(len(s.fetch.held)))
	}
	s.c.Backbone.Send(now, to, backbone.PortSettings, b)
}

func appendEdition(b []byte, e identity.Edition) []byte {
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(b, e.Version), uint16(e.Signer))
}

func parseEdition(b []byte) identity.Edition {
	return identity.Edition{Version: binary.BigEndian.Uint32(b), Signer: mesh.NodeID(binary.BigEndian.Uint16(b[4:]))}
}

// Receive implements backbone.Service.
func (s *Service) Receive(now time.Time, from mesh.NodeID, payload []byte) error {
	if len(payload) == 0 {
		return errors.New("empty settings message")
	}
	switch payload[0] {
	case kindHave:
		return s.receiveHave(now, from, payload[1:])
	case kindDocument:
		return s.receiveDocument(now, payload[1:])
	case kindPart:
		return s.receivePart(now, from, payload)
	}
	return nil
}

func (s *Service) receiveHave(now time.Time, from mesh.NodeID, body []byte) error {
	if len(body) < editionLength {
		return errors.New("short settings request")
	}
	switch theirs := parseEdition(body); {
	case theirs.After(s.current.Edition):
		s.ask(now, from)
	case theirs == s.current.Edition:
	case len(s.current.Bytes()) >= backbone.MaxPayload:
		s.sendPart(now, from, body[editionLength:])
	case s.answers.AllowN(now, 1):
		s.c.Backbone.Send(now, from, backbone.PortSettings, append([]byte{kindDocument}, s.current.Bytes()...))
	}
	return nil
}

func (s *Service) receiveDocument(now time.Time, body []byte) error {
	d, err := identity.ParseDocument(body)
	if err != nil || !d.After(s.current.Edition) {
		return err
	}
	if err := d.Verify(s.c.State.Grant.Mesh); err != nil {
		return err
	}
	// A node with a full flash is more use running the mesh's settings than its own.
	if err := s.c.Save(d); err != nil {
		s.c.Log.Error("the new mesh settings will not survive a reboot", "err", err)
	}
	s.adopt(now, d)
	return nil
}

// Advance implements backbone.Service. Hellos are the only timer.
func (s *Service) Advance(time.Time) time.Time { return time.Time{} }

// Publish signs a new version, if the settings differ from those in force.
func (s *Service) Publish(now time.Time, wanted mesh.Settings) error {
	if s.c.State.Manager == nil {
		return errors.New("only a manager can change the mesh's settings")
	}
	d, err := s.c.State.Manager.Key.Revise(s.current, s.c.State.Grant.Certificate.Node, wanted)
	if err != nil {
		return err
	}
	old := s.current.Settings
	if plan := d.Settings.Plan; plan.Nodes != old.Plan.Nodes || plan.Clients != old.Plan.Clients {
		return fmt.Errorf("a mesh's IPv4 ranges cannot be changed: they are %v for nodes and %v for clients", old.Plan.Nodes, old.Plan.Clients)
	}
	if reflect.DeepEqual(d.Settings, old) {
		return nil
	}
	// Saved first, or a power cut could lead to two documents of one edition.
	if err := s.c.Save(d); err != nil {
		return fmt.Errorf("saving the mesh's settings: %w", err)
	}
	s.adopt(now, d)
	return nil
}

func (s *Service) adopt(now time.Time, d identity.Document) {
	if s.current = d; !s.fetch.edition.After(d.Edition) {
		s.fetch = fetch{}
	}
	s.c.Log.Info("new mesh settings", "version", d.Version, "manager", d.Signer)
	s.c.Adopted(now, d)
}
