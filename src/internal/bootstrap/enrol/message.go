// Package enrol turns a node that holds an invite into a member.
//
// A Joiner finds a neighbour whose Proxy has a route to a manager, and through
// it shakes hands with that manager's Authority:
//
//	Joiner           Proxy          Authority
//	  seek   ------->  |
//	  <-------  offer  |
//	  hello  ----------+--------->  psk, e
//	  <----------------+-- welcome  e, ee, s, es; the manager's certificate
//	  proof  ----------+--------->  s, se; the newcomer's name
//	  <----------------+-- verdict  the grant, or why not
//
// Only the Joiner retransmits. A handshake is not tied to a Proxy, so it can go
// on through another. All three parts are pure, and one goroutine calls them.
package enrol

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"net/netip"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
)

// kind is a message's first byte. A change that older nodes would misread
// takes a new kind, and they ignore those. Proxies carry every kind from hello
// on, known or not: odd ones to the manager, and even ones back.
type kind uint8

const (
	kindSeek    kind = 1
	kindOffer   kind = 2 // cost to a manager (4), or unreachable
	kindHello   kind = 3 // invite ID (4), Noise message
	kindWelcome kind = 4 // Noise message
	kindProof   kind = 5 // Noise message
	kindVerdict kind = 6 // part (1), parts (1), a piece of a Noise transport message
	kindNotice  kind = 8 // reason (1); unauthenticated, so only a hint
)

func (k kind) toManager() bool { return k >= kindHello && k%2 == 1 }

// The reasons in a notice.
const (
	noticeBadInvite = 1
	noticeForgotten = 2
)

const (
	unreachable = 1<<32 - 1

	headerLength = 1 + 8 + 8
	maxRequest   = 512 // bytes in a message to the manager
	maxPiece     = 960 // bytes of a verdict in one message
	maxPieces    = 8
	maxDevice    = 64 // bytes in a device's name
)

var errShort = errors.New("short enrolment message")

// meshTag lets members ignore newcomers to other meshes, and the reverse.
type meshTag [8]byte

func tagOf(f identity.Fingerprint) meshTag {
	sum := sha256.Sum256(append([]byte("meshcluster tag\x00"), f[:]...))
	return meshTag(sum[:])
}

// sessionID is drawn by the newcomer for each handshake. It is zero in seeks and offers.
type sessionID [8]byte

type message struct {
	kind    kind
	mesh    meshTag
	session sessionID
	body    []byte
}

func (m message) append(b []byte) []byte {
	b = append(b, byte(m.kind))
	b = append(b, m.mesh[:]...)
	b = append(b, m.session[:]...)
	return append(b, m.body...)
}

func parseMessage(b []byte) (message, error) {
	if len(b) < headerLength {
		return message{}, errShort
	}
	return message{kind(b[0]), meshTag(b[1:]), sessionID(b[9:]), b[headerLength:]}, nil
}

// envelope is a message between a Proxy and an Authority. It carries the
// newcomer's address both ways, so that the Proxy need not remember it:
//
//	address (16), length (1), device, message
type envelope struct {
	newcomer mesh.Peer
	message
}

func (e envelope) bytes() []byte {
	addr := e.newcomer.Addr.As16()
	b := append(addr[:], byte(len(e.newcomer.Device)))
	return e.append(append(b, e.newcomer.Device...))
}

func parseEnvelope(b []byte) (envelope, error) {
	if len(b) < 17 || len(b) < 17+int(b[16]) {
		return envelope{}, errShort
	}
	if b[16] > maxDevice {
		return envelope{}, errors.New("long device name in an enrolment message")
	}
	device := b[17:][:b[16]]
	m, err := parseMessage(b[17+len(device):])
	return envelope{mesh.Peer{Device: string(device), Addr: netip.AddrFrom16([16]byte(b))}, m}, err
}

func be32(v uint32) []byte { return binary.BigEndian.AppendUint32(nil, v) }

// everyone is the address of all neighbours on all backbone devices.
var everyone = mesh.Peer{Addr: mesh.AllNeighbors}
