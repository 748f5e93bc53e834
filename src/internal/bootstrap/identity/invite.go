package identity

import (
	"bytes"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// An invite is invitePrefix and then, in base32:
//
//	length of all this (1), mesh (16), ID (4), secret (16), extensions, checksum (3)
//
// An extension is a type (1), a length (1) and a value.
const (
	invitePrefix    = "mc1-"
	inviteFixed     = 1 + 16 + 4 + 16
	inviteChecksum  = 3
	radioKeyType    = 1
	extensionHeader = 2
)

var inviteEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// InviteID tells a mesh's invites apart, so that one can be retired.
type InviteID uint32

// Invite lets any number of nodes find a mesh, recognise it and enrol in it.
type Invite struct {
	Mesh   Fingerprint
	ID     InviteID
	Secret [16]byte
	// RadioKey is for a network that a node must join before it can enrol.
	// It is zero in an invite that has none.
	RadioKey [16]byte
}

// Invite derives an invite from the mesh's key, so that issuing one writes
// nothing and any manager can check it.
func (k SigningKey) Invite(id InviteID) Invite {
	return Invite{Mesh: k.Mesh().Fingerprint(), ID: id, Secret: k.inviteSecret(id)}
}

// PSK is the pre-shared key of the invite with this ID.
func (k SigningKey) PSK(id InviteID) Key { return Invite{Secret: k.inviteSecret(id)}.PSK() }

func (k SigningKey) inviteSecret(id InviteID) [16]byte {
	secret := k.derive("invite", binary.BigEndian.AppendUint32(nil, uint32(id)))
	return [16]byte(secret[:])
}

// PSK is the pre-shared key of the enrolment handshake.
func (i Invite) PSK() Key { return sha256.Sum256(labelled("psk", i.Secret[:])) }

// String is the line that an operator copies. It is a secret.
func (i Invite) String() string {
	b := append([]byte{0}, i.Mesh[:]...)
	b = binary.BigEndian.AppendUint32(b, uint32(i.ID))
	b = append(b, i.Secret[:]...)
	if i.RadioKey != [16]byte{} {
		b = append(append(b, radioKeyType, byte(len(i.RadioKey))), i.RadioKey[:]...)
	}
	return sealInvite(b)
}

func sealInvite(b []byte) string {
	b[0] = byte(len(b) + inviteChecksum)
	return invitePrefix + inviteEncoding.EncodeToString(append(b, checksum(b)...))
}

func checksum(b []byte) []byte {
	sum := sha256.Sum256(b)
	return sum[:inviteChecksum]
}

// ParseInvite reads an invite as it comes out of a mail or a chat. Its errors
// never quote the secret.
func ParseInvite(text string) (Invite, error) {
	b, err := unsealInvite(strings.Map(unpaste, text))
	if err != nil {
		return Invite{}, err
	}
	i := Invite{
		Mesh:   Fingerprint(b[1:]),
		ID:     InviteID(binary.BigEndian.Uint32(b[17:])),
		Secret: [16]byte(b[21:]),
	}
	for rest := b[inviteFixed:]; len(rest) > 0; {
		if len(rest) < extensionHeader || len(rest) < extensionHeader+int(rest[1]) {
			return Invite{}, errMistyped
		}
		value := rest[extensionHeader:][:rest[1]]
		if rest[0] == radioKeyType && len(value) == len(i.RadioKey) {
			i.RadioKey = [16]byte(value)
		}
		rest = rest[extensionHeader+len(value):]
	}
	return i, nil
}

// unpaste drops what mail, chat and word processors add, and undoes what they change.
func unpaste(r rune) rune {
	switch {
	case unicode.IsSpace(r), unicode.In(r, unicode.Quotation_Mark, unicode.Cf), strings.ContainsRune("`´<>\\", r):
		return -1
	case unicode.Is(unicode.Dash, r):
		return '-'
	}
	return unicode.ToLower(r)
}

var errMistyped = errors.New("the invite has a wrong, missing or extra character: copy it again")

// unsealInvite returns at least inviteFixed bytes, without the checksum.
func unsealInvite(text string) ([]byte, error) {
	digits, ok := strings.CutPrefix(text, invitePrefix)
	switch {
	case text == "":
		return nil, errors.New("the invite is empty")
	case strings.HasPrefix(invitePrefix, text) || ok && len(digits) < 2:
		return nil, errors.New("the invite is cut off: copy the whole line")
	case !ok && len(text) > 3 && text[:2] == "mc" && text[2] > '1' && text[2] <= '9' && text[3] == '-':
		return nil, errors.New("the invite is from a later release: upgrade this node")
	case !ok:
		return nil, fmt.Errorf("this is not an invite, or its start is cut off: an invite begins with %q", invitePrefix)
	}
	length, err := inviteEncoding.DecodeString(digits[:2])
	if err != nil || len(length) != 1 || length[0] < inviteFixed+inviteChecksum {
		return nil, errMistyped
	}
	if want := len(invitePrefix) + inviteEncoding.EncodedLen(int(length[0])); len(text) < want {
		return nil, fmt.Errorf("the invite is cut off after %d of its %d characters: copy the whole line", len(text), want)
	} else if len(text) > want {
		return nil, errMistyped
	}
	b, err := inviteEncoding.DecodeString(digits)
	if err != nil || len(b) != int(length[0]) {
		return nil, errMistyped
	}
	b, sum := b[:len(b)-inviteChecksum], b[len(b)-inviteChecksum:]
	if !bytes.Equal(sum, checksum(b)) {
		return nil, errMistyped
	}
	return b, nil
}

// MarshalText implements encoding.TextMarshaler.
func (i Invite) MarshalText() ([]byte, error) { return []byte(i.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (i *Invite) UnmarshalText(text []byte) (err error) {
	*i, err = ParseInvite(string(text))
	return err
}
