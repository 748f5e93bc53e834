package settings

import (
	"encoding/binary"
	"errors"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
)

const (
	partHeader = 1 + editionLength + 4 + 4
	maxPart    = backbone.MaxPayload - partHeader

	// Parts that a node sends in a second, and at once.
	partRate, partBurst = 100, 400
	// fetchPatience keeps an edition that has left with its only holder from
	// standing in the way of an earlier one.
	fetchPatience = time.Minute
)

// fetch is the start of a document that takes several messages. Each part is
// asked for once the one before it is in, so any neighbour can supply the next.
type fetch struct {
	edition identity.Edition
	held    []byte
	grown   time.Time
}

func (s *Service) sendPart(now time.Time, to mesh.NodeID, progress []byte) {
	whole, offset := s.current.Bytes(), uint32(0)
	if len(progress) >= editionLength+4 && parseEdition(progress) == s.current.Edition {
		offset = binary.BigEndian.Uint32(progress[editionLength:])
	}
	if offset >= uint32(len(whole)) || !s.parts.AllowN(now, 1) {
		return
	}
	b := appendEdition([]byte{kindPart}, s.current.Edition)
	b = binary.BigEndian.AppendUint32(b, uint32(len(whole)))
	b = binary.BigEndian.AppendUint32(b, offset)
	rest := whole[offset:]
	s.c.Backbone.Send(now, to, backbone.PortSettings, append(b, rest[:min(len(rest), maxPart)]...))
}

func (s *Service) receivePart(now time.Time, from mesh.NodeID, payload []byte) error {
	if len(payload) <= partHeader {
		return errors.New("short part of the settings")
	}
	edition, part := parseEdition(payload[1:]), payload[partHeader:]
	size, offset := binary.BigEndian.Uint32(payload[partHeader-8:]), binary.BigEndian.Uint32(payload[partHeader-4:])
	if size > identity.MaxDocument {
		return errors.New("oversized settings")
	}
	if !edition.After(s.current.Edition) {
		return nil
	}
	f := &s.fetch
	if offset == 0 && (edition.After(f.edition) || now.Sub(f.grown) > fetchPatience) {
		*f = fetch{edition: edition}
	}
	if edition != f.edition || offset != uint32(len(f.held)) {
		return nil
	}
	if f.held, f.grown = append(f.held, part...), now; uint32(len(f.held)) < size {
		s.sendHave(now, from)
		return nil
	}
	whole := f.held
	*f = fetch{}
	return s.receiveDocument(now, whole)
}
