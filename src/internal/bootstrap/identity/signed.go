package identity

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
)

// signed is an Ed25519 signature followed by the JSON that it covers. It is
// stored and passed on byte for byte, so fields from later releases survive.
type signed []byte

func (k SigningKey) sign(purpose string, v any) (signed, error) {
	body, err := json.Marshal(v)
	if err != nil {
		return nil, fmt.Errorf("encoding the %s: %w", purpose, err)
	}
	return append(ed25519.Sign(ed25519.NewKeyFromSeed(k.Key[:]), labelled(purpose, body)), body...), nil
}

func (s signed) body() []byte { return s[min(len(s), ed25519.SignatureSize):] }

func (s signed) verify(purpose string, key MeshKey) error {
	if len(s.body()) == 0 || !ed25519.Verify(key.Key[:], labelled(purpose, s.body()), s[:ed25519.SignatureSize]) {
		return fmt.Errorf("the mesh's key did not sign the %s", purpose)
	}
	return nil
}

func (s signed) text() []byte { return base64.StdEncoding.AppendEncode(nil, s) }

// fromText decodes the body into v, without checking the signature.
func (s *signed) fromText(text []byte, v any) (err error) {
	if *s, err = base64.StdEncoding.AppendDecode(nil, text); err != nil {
		return errors.New("a signed value is not base64")
	}
	return json.Unmarshal(s.body(), v)
}
