package enrol

import (
	"encoding/json"
	"errors"
	"io"

	"github.com/flynn/noise"

	"meshcluster/internal/bootstrap/identity"
)

// The handshake is Noise_XXpsk0_25519_ChaChaPoly_SHA256. With the invite's key
// mixed in first, a stranger costs the manager hashes but no Diffie-Hellman.
var suite = noise.NewCipherSuite(noise.DH25519, noise.CipherChaChaPoly, noise.HashSHA256)

// minWelcome is two keys and two authentication tags.
const minWelcome = 2*32 + 2*16

// party is one side of any number of handshakes.
type party struct {
	static    noise.DHKey
	mesh      meshTag
	random    io.Reader
	initiator bool
}

func newParty(key identity.Key, mesh identity.Fingerprint, random io.Reader, initiator bool) party {
	public := key.Public()
	return party{noise.DHKey{Private: key[:], Public: public[:]}, tagOf(mesh), random, initiator}
}

func (p party) handshake(session sessionID, psk identity.Key) (*noise.HandshakeState, error) {
	return noise.NewHandshakeState(noise.Config{
		CipherSuite:   suite,
		Pattern:       noise.HandshakeXX,
		Initiator:     p.initiator,
		Random:        p.random,
		Prologue:      message{kindHello, p.mesh, session, nil}.append([]byte("meshcluster enrol\x00")),
		PresharedKey:  psk[:],
		StaticKeypair: p.static,
	})
}

// credentials are the payload of a welcome. Every holder of an invite knows the
// pre-shared key, so that alone does not make a manager.
type credentials struct {
	Mesh        identity.MeshKey     `json:"mesh"`
	Certificate identity.Certificate `json:"certificate"`
}

func checkCredentials(payload []byte, mesh identity.Fingerprint, static identity.Key) error {
	var c credentials
	if err := json.Unmarshal(payload, &c); err != nil {
		return err
	}
	switch {
	case c.Mesh.Fingerprint() != mesh:
		return errors.New("it holds another mesh's key")
	case !c.Certificate.Manager || c.Certificate.Key != static:
		return errors.New("it has no manager's certificate")
	}
	return c.Certificate.Verify(c.Mesh)
}

// application is the payload of a proof.
type application struct {
	Name string `json:"name"`
}

// verdict is the manager's last word.
type verdict struct {
	Grant   *identity.Grant `json:"grant,omitempty"`
	Refusal string          `json:"refusal,omitempty"`
}
