package nft

import (
	"encoding/binary"

	"github.com/google/nftables/expr"
)

// Where the DSCP lies in the first two bytes of each header.
const (
	dscpBits    = 6
	dscpShift4  = 2
	dscpShift6  = 6
	dscpMask4   = (1<<dscpBits - 1) << dscpShift4
	dscpMask6   = (1<<dscpBits - 1) << dscpShift6
	versionMask = 0xf000
)

// CopyDSCP returns rules that end a chain, and give an IPv6 packet with no DSCP
// that of the packet at an offset inside it. The library has no shift, so they
// copy bit by bit; the usual packet, with none set, leaves at once.
func CopyDSCP(inner int) []Clause {
	innerIs := func(bits, value uint16) Clause {
		return Clause{load(expr.PayloadBaseNetworkHeader, uint32(inner), 2), mask(half(bits), half(0)), equal(half(value)...)}
	}
	rules := []Clause{Rule(innerIs(versionMask|dscpMask4, 4<<12), Accept), Rule(innerIs(versionMask|dscpMask6, 6<<12), Accept)}
	for i := range dscpBits {
		bit4, bit6 := uint16(1)<<(dscpShift4+i), uint16(1)<<(dscpShift6+i)
		set := Clause{
			load(expr.PayloadBaseNetworkHeader, 0, 2), mask(half(^bit6), half(bit6)),
			&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Len: 2},
		}
		rules = append(rules,
			Rule(IPv6, innerIs(versionMask|bit4, 4<<12|bit4), set),
			Rule(IPv6, innerIs(versionMask|bit6, 6<<12|bit6), set))
	}
	return rules
}

func half(v uint16) []byte { return binary.BigEndian.AppendUint16(nil, v) }
