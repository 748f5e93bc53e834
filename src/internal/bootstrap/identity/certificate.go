package identity

import "meshcluster/internal/mesh"

const certificatePurpose = "certificate"

// Subject is what a certificate says about a node.
type Subject struct {
	Node    mesh.NodeID `json:"node"`
	Name    string      `json:"name"`
	Key     Key         `json:"key"` // public, X25519
	Manager bool        `json:"manager,omitempty"`
}

// Certificate is a Subject signed by the mesh's key. It never expires, because
// routers do not know the date.
type Certificate struct {
	Subject
	signed signed
}

// Certify signs a subject.
func (k SigningKey) Certify(s Subject) (Certificate, error) {
	b, err := k.sign(certificatePurpose, s)
	return Certificate{s, b}, err
}

// Verify checks that the mesh issued the certificate.
func (c Certificate) Verify(key MeshKey) error { return c.signed.verify(certificatePurpose, key) }

// MarshalText implements encoding.TextMarshaler.
func (c Certificate) MarshalText() ([]byte, error) { return c.signed.text(), nil }

// UnmarshalText implements encoding.TextUnmarshaler. It does not verify.
func (c *Certificate) UnmarshalText(text []byte) error {
	*c = Certificate{}
	return c.signed.fromText(text, &c.Subject)
}
