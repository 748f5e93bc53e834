package survey

import (
	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/wire"
)

const (
	kindQuery  = 1
	kindReport = 2

	linkSize = 2 + 4 + 1 + 1 + 4
	maxName  = 63
	// MaxLinks is how many links fit a report.
	MaxLinks = (backbone.MaxPayload - 6 - maxName) / linkSize
)

// Report is what a node says about itself.
type Report struct {
	Node     mesh.NodeID
	Name     string
	Services backbone.Services
	Gateway  mesh.NodeID // that its new connections take
	Links    []Link
}

// Link is a usable link, as the reporting node sees it.
type Link struct {
	To      mesh.NodeID
	Cost    backbone.Cost
	In, Out float64 // delivery
	Kbit    uint32
}

func (r Report) encode() []byte {
	name, links := r.Name[:min(len(r.Name), maxName)], r.Links[:min(len(r.Links), MaxLinks)]
	f := wire.Fields{kindReport, uint8(r.Services)}.PutNode(r.Gateway).Put8(uint8(len(name))).Put8(uint8(len(links)))
	f = append(f, name...)
	for _, l := range links {
		f = f.PutNode(l.To).Put32(uint32(l.Cost)).Put8(uint8(l.In*100 + 0.5)).Put8(uint8(l.Out*100 + 0.5)).Put32(l.Kbit)
	}
	return f
}

// decodeReport takes what follows the kind, and ignores what a later version appends.
func decodeReport(from mesh.NodeID, f wire.Fields) (Report, error) {
	if len(f) < 5 {
		return Report{}, wire.ErrMalformed
	}
	r := Report{Node: from, Services: backbone.Services(f.Uint8()), Gateway: f.Node()}
	nameLength, links := int(f.Uint8()), int(f.Uint8())
	if len(f) < nameLength+links*linkSize {
		return Report{}, wire.ErrMalformed
	}
	r.Name = string(f.Take(nameLength))
	for range links {
		r.Links = append(r.Links, Link{f.Node(), backbone.Cost(f.Uint32()), float64(f.Uint8()) / 100, float64(f.Uint8()) / 100, f.Uint32()})
	}
	return r, nil
}
