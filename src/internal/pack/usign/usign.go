// Package usign signs as OpenWrt's usign does. Its files are those of OpenBSD's
// signify, without passwords: a line of comment, then a line of base64.
package usign

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha512"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
)

const commentPrefix = "untrusted comment: "

var algorithm = [2]byte{'E', 'd'}

// Key is a secret key. Its fields are those of the file, in order.
type Key struct {
	Algorithm   [2]byte
	KDF         [2]byte
	Rounds      uint32
	Salt        [16]byte
	Checksum    [8]byte
	Fingerprint [8]byte
	Secret      [ed25519.PrivateKeySize]byte
}

// Generate makes a new key.
func Generate() Key {
	k := Key{Algorithm: algorithm, KDF: [2]byte{'B', 'K'}}
	seed := make([]byte, ed25519.SeedSize)
	rand.Read(seed)
	rand.Read(k.Fingerprint[:])
	copy(k.Secret[:], ed25519.NewKeyFromSeed(seed))
	sum := sha512.Sum512(k.Secret[:])
	copy(k.Checksum[:], sum[:])
	return k
}

// Parse reads the file of a secret key.
func Parse(text []byte) (Key, error) {
	var k Key
	comment, body, _ := strings.Cut(string(text), "\n")
	raw, err := base64.StdEncoding.DecodeString(strings.TrimSpace(body))
	if err == nil {
		_, err = binary.Decode(raw, binary.BigEndian, &k)
	}
	switch {
	case err != nil || len(raw) != binary.Size(k) || !strings.HasPrefix(comment, commentPrefix) || k.Algorithm != algorithm:
		return Key{}, errors.New("not a secret key of usign's")
	case k.Rounds != 0:
		return Key{}, errors.New("a key with a password cannot be used")
	case !ed25519.NewKeyFromSeed(k.Seed()).Equal(ed25519.PrivateKey(k.Secret[:])):
		return Key{}, errors.New("the key is damaged")
	}
	return k, nil
}

// ID is the name that the public key must have in /etc/opkg/keys.
func (k Key) ID() string { return hex.EncodeToString(k.Fingerprint[:]) }

// Seed is the secret from which the key follows.
func (k Key) Seed() []byte { return k.Secret[:ed25519.SeedSize] }

// SecretFile is what Parse reads.
func (k Key) SecretFile() []byte {
	raw, _ := binary.Append(nil, binary.BigEndian, k) // fails only for types without a fixed size
	return k.file("private key", raw)
}

// PublicFile verifies the key's signatures.
func (k Key) PublicFile() []byte {
	return k.file("public key", slices.Concat(algorithm[:], k.Fingerprint[:], k.Secret[ed25519.SeedSize:]))
}

// Sign returns the signature file of a message.
func (k Key) Sign(message []byte) []byte {
	return k.file("signed by key", slices.Concat(algorithm[:], k.Fingerprint[:], ed25519.Sign(k.Secret[:], message)))
}

func (k Key) file(kind string, raw []byte) []byte {
	return fmt.Appendf(nil, "%s%s %s\n%s\n", commentPrefix, kind, k.ID(), base64.StdEncoding.EncodeToString(raw))
}
