// Package identity says who a node is and which mesh it belongs to: keys,
// invites, certificates, the signed settings, and the file that keeps them.
//
// Everything but Store is pure. What is stored or sent must stay readable for
// ever, so a field's name and meaning never change and unknown ones are skipped.
package identity

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"golang.org/x/crypto/curve25519"
)

// Key is 32 bytes of key material, written in base64 as WireGuard's keys are.
type Key [32]byte

// NewKey draws a secret key of any kind.
func NewKey(random io.Reader) (Key, error) {
	var k Key
	if _, err := io.ReadFull(random, k[:]); err != nil {
		return Key{}, fmt.Errorf("drawing a key: %w", err)
	}
	return k, nil
}

// MarshalText implements encoding.TextMarshaler.
func (k Key) MarshalText() ([]byte, error) { return base64.StdEncoding.AppendEncode(nil, k[:]), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (k *Key) UnmarshalText(text []byte) error {
	b, err := base64.StdEncoding.AppendDecode(nil, text)
	if err != nil || len(b) != len(k) {
		return errors.New("a key is not 32 bytes in base64")
	}
	*k = Key(b)
	return nil
}

// Public is the public half of a node's X25519 key.
func (k Key) Public() Key {
	var public [32]byte
	curve25519.ScalarBaseMult(&public, (*[32]byte)(&k))
	return public
}

// derive makes a value that reveals nothing of the key or of its other uses.
func (k Key) derive(purpose string, input []byte) Key {
	mac := hmac.New(sha256.New, k[:])
	mac.Write(labelled(purpose, input))
	return Key(mac.Sum(nil))
}

// labelled keeps what was hashed or signed for one purpose from serving another.
func labelled(purpose string, b []byte) []byte {
	return append([]byte("meshcluster "+purpose+"\x00"), b...)
}

// GroupKey authenticates control packets. Its ID tells it from its successor.
type GroupKey struct {
	ID  uint8 `json:"id"`
	Key Key   `json:"key"`
}

// SigningKey is the seed of a mesh's Ed25519 key. Only managers hold it.
type SigningKey struct{ Key }

// MeshKey is the public half of a mesh's Ed25519 key.
type MeshKey struct{ Key }

// Mesh is the key with which members check what this one signs.
func (k SigningKey) Mesh() MeshKey {
	return MeshKey{Key(ed25519.NewKeyFromSeed(k.Key[:])[ed25519.SeedSize:])}
}

// Fingerprint names a mesh in an invite, at half the length of its key.
type Fingerprint [16]byte

// String is enough of the fingerprint for people to tell meshes apart.
func (f Fingerprint) String() string { return fmt.Sprintf("%x", f[:4]) }

// Fingerprint is the mesh's name in invites.
func (k MeshKey) Fingerprint() Fingerprint {
	sum := k.derive("fingerprint", nil)
	return Fingerprint(sum[:])
}

// ULA is the mesh's IPv6 prefix (RFC 4193).
func (k MeshKey) ULA() netip.Prefix {
	sum := k.derive("ula", nil)
	addr := [16]byte{0xfd}
	copy(addr[1:6], sum[:])
	return netip.PrefixFrom(netip.AddrFrom16(addr), 48)
}
