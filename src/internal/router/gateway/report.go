package gateway

import (
	"math"
	"net/netip"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/wire"
)

const (
	kindQuery  = 1
	kindReport = 2

	reportSize = 1 + 1 + 1 + 4 + 4 + 2 + 1
)

// Report is what a gateway says about its uplink when it is asked.
type Report struct {
	Weight uint8
	// Pressure is the part of new connections that it asks to be shared out, and
	// Room the part of its capacity that is free.
	Pressure, Room float64
	CapacityKbit   uint32 // zero if not known
	LoadKbit       uint32
	// Delay is the round trip through the uplink, with its queue.
	Delay    time.Duration
	Networks []netip.Prefix
}

func (r Report) append(f wire.Fields) wire.Fields {
	f = f.Put8(r.Weight).Put8(uint8(math.Ceil(r.Pressure * 255))).Put8(uint8(r.Room * 255)).Put32(r.CapacityKbit).Put32(r.LoadKbit)
	f = f.Put16(uint16(min(r.Delay.Milliseconds(), math.MaxUint16))).Put8(uint8(len(r.Networks)))
	for _, p := range r.Networks {
		f = append(f.Put8(uint8(p.Bits())).Put8(uint8(p.Addr().BitLen()/8)), p.Addr().AsSlice()...)
	}
	return f
}

// decodeReport ignores what a later version appends.
func decodeReport(f wire.Fields) (Report, error) {
	if len(f) < reportSize {
		return Report{}, wire.ErrMalformed
	}
	r := Report{Weight: f.Uint8(), Pressure: float64(f.Uint8()) / 255, Room: float64(f.Uint8()) / 255, CapacityKbit: f.Uint32(), LoadKbit: f.Uint32()}
	r.Delay = time.Duration(f.Uint16()) * time.Millisecond
	for range min(f.Uint8(), mesh.MaxNetworks) {
		if len(f) < 2 || len(f) < 2+int(f[1]) {
			return Report{}, wire.ErrMalformed
		}
		bits := int(f.Uint8())
		addr, _ := netip.AddrFromSlice(f.Take(int(f.Uint8())))
		p, err := addr.Prefix(bits)
		if err != nil || p.Bits() <= 0 || addr.Is4In6() {
			return Report{}, wire.ErrMalformed
		}
		r.Networks = append(r.Networks, p)
	}
	return r, nil
}
