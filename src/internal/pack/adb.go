package pack

import (
	"bytes"
	"compress/flate"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/sha512"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"io"
	"slices"
)

// An ADB file is a magic word, a schema's name, and blocks. A block starts with
// a little-endian word of two bits of type and thirty of length, itself included.
const (
	adbPlain     = "ADB."
	adbDeflated  = "ADBd" // then a plain file, deflated
	adbHeaderLen = 8
	adbAlignment = 8
	adbSignature = 1 << 30
	adbSHA512    = 4
	adbKeyIDLen  = 16
)

// adbKey signs apk's index. apk could do that, but its signatures are random,
// and ours follow RFC 6979.
type adbKey struct{ *ecdsa.PrivateKey }

// newADBKey derives the P-256 key that apk wants, so that a feed has one secret.
func newADBKey(seed []byte) (adbKey, error) {
	scalar, err := hkdf.Key(sha512.New, seed, nil, "meshcluster apk index", 32)
	if err != nil {
		return adbKey{}, err
	}
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar)
	return adbKey{key}, err
}

func (k adbKey) publicFile() ([]byte, error) {
	der, err := x509.MarshalPKIXPublicKey(k.Public())
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}), err
}

// sign adds a block with a signature to an index.
func (k adbKey) sign(index []byte) ([]byte, error) {
	index, schema, body, err := openADB(index)
	if err != nil {
		return nil, err
	}
	point, err := k.PublicKey.Bytes()
	if err != nil {
		return nil, err
	}
	id, sum := sha512.Sum512(point), sha512.Sum512(body)
	header := append([]byte{0, adbSHA512}, id[:adbKeyIDLen]...)
	digest := sha512.Sum512(slices.Concat(schema, header, sum[:]))
	signature, err := k.Sign(nil, digest[:], crypto.SHA512)
	if err != nil {
		return nil, err
	}
	index = binary.LittleEndian.AppendUint32(index, adbSignature|uint32(4+len(header)+len(signature)))
	index = slices.Concat(index, header, signature)
	return append(index, make([]byte, -len(index)&(adbAlignment-1))...), nil
}

// openADB inflates a file of one block, and finds its parts.
func openADB(adb []byte) (plain, schema, body []byte, err error) {
	if deflated, ok := bytes.CutPrefix(adb, []byte(adbDeflated)); ok {
		if adb, err = io.ReadAll(flate.NewReader(bytes.NewReader(deflated))); err != nil {
			return nil, nil, nil, err
		}
	}
	if len(adb) >= adbHeaderLen+4 && len(adb)%adbAlignment == 0 && bytes.HasPrefix(adb, []byte(adbPlain)) {
		block := adb[adbHeaderLen:]
		if n := int(binary.LittleEndian.Uint32(block)); n >= 4 && n <= len(block) && len(block)-n < adbAlignment {
			return adb, adb[len(adbPlain):adbHeaderLen], block[4:n], nil
		}
	}
	return nil, nil, nil, errors.New("apk wrote an index of an unknown form")
}
