package identity

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"

	"meshcluster/internal/mesh"
)

const documentPurpose = "settings"

// MaxDocument has room for mesh.MaxHosts of the longest static leases.
const MaxDocument = 96 << 10

// Edition orders settings documents: by version, and then by signer.
type Edition struct {
	Version uint32      `json:"version"`
	Signer  mesh.NodeID `json:"signer"`
}

// After reports whether e replaces other.
func (e Edition) After(other Edition) bool {
	return cmp.Or(cmp.Compare(e.Version, other.Version), cmp.Compare(e.Signer, other.Signer)) > 0
}

// Content is what a settings document says.
type Content struct {
	Edition
	Settings mesh.Settings `json:"settings"`
}

// Document is one edition of a mesh's settings, signed by the mesh's key.
type Document struct {
	Content
	signed signed
}

// ParseDocument is the inverse of Bytes. It does not verify.
func ParseDocument(b []byte) (Document, error) {
	d := Document{signed: bytes.Clone(b)}
	if err := json.Unmarshal(d.signed.body(), &d.Content); err != nil {
		return Document{}, fmt.Errorf("settings document: %w", err)
	}
	return d, nil
}

// Bytes is the document exactly as it was signed. The caller must not change it.
func (d Document) Bytes() []byte { return d.signed }

// Verify checks that the mesh signed the document, and that it can be used.
func (d Document) Verify(key MeshKey) error {
	if err := d.signed.verify(documentPurpose, key); err != nil {
		return err
	}
	if len(d.signed) > MaxDocument {
		return fmt.Errorf("the mesh's settings take %d bytes, and at most %d fit", len(d.signed), MaxDocument)
	}
	return checkPlan(d.Settings.Plan)
}

// Revise signs the edition that follows old, which may be the zero Document.
// Settings in old that this release does not know are carried over.
func (k SigningKey) Revise(old Document, signer mesh.NodeID, s mesh.Settings) (Document, error) {
	key := k.Mesh()
	s.Plan.ULA = key.ULA()
	var next struct {
		Edition
		Settings map[string]json.RawMessage `json:"settings"`
	}
	known, err := json.Marshal(Content{Edition{old.Version + 1, signer}, s})
	if err == nil && old.signed != nil {
		err = json.Unmarshal(old.signed.body(), &next)
	}
	if err == nil {
		err = json.Unmarshal(known, &next)
	}
	if err != nil {
		return Document{}, fmt.Errorf("encoding the settings: %w", err)
	}
	b, err := k.sign(documentPurpose, next)
	if err != nil {
		return Document{}, err
	}
	d, err := ParseDocument(b)
	if err != nil {
		return Document{}, err
	}
	return d, d.Verify(key)
}

// Abridge keeps a grant short. If d has static leases, it signs version zero
// without them, which the newcomer replaces as soon as it hears a neighbour.
func (k SigningKey) Abridge(d Document) (Document, error) {
	if len(d.Settings.Hosts) == 0 {
		return d, nil
	}
	d.Version, d.Settings.Hosts = 0, nil
	var err error
	d.signed, err = k.sign(documentPurpose, d.Content)
	return d, err
}

// checkPlan refuses the ranges on which address arithmetic would go wrong.
func checkPlan(p mesh.Plan) error {
	switch {
	case !p.ULA.Addr().Is6() || p.ULA.Bits() != 48:
		return errors.New("the mesh's IPv6 range is not a /48")
	case !p.Nodes.Addr().Is4() || p.Nodes.Bits() < 16 || p.Nodes.Bits() > 30:
		return fmt.Errorf("the nodes' range %v must be IPv4, from /16 to /30", p.Nodes)
	case !p.Clients.Addr().Is4() || p.Clients.Bits() < 8 || p.Clients.Bits() > 30:
		return fmt.Errorf("the clients' range %v must be IPv4, from /8 to /30", p.Clients)
	case p.Nodes.Overlaps(p.Clients):
		return fmt.Errorf("the nodes' range %v overlaps the clients' range %v", p.Nodes, p.Clients)
	}
	return nil
}

// MarshalText implements encoding.TextMarshaler.
func (d Document) MarshalText() ([]byte, error) { return d.signed.text(), nil }

// UnmarshalText implements encoding.TextUnmarshaler. It does not verify.
func (d *Document) UnmarshalText(text []byte) error {
	*d = Document{}
	return d.signed.fromText(text, &d.Content)
}
