package nft

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Clause is a test or an action. A rule stops at the first test that fails.
type Clause []expr.Any

// Rule is a sequence of clauses.
func Rule(clauses ...Clause) Clause { return slices.Concat(clauses...) }

// Tests and actions that take no argument.
var (
	IPv4     = meta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV4)
	IPv6     = meta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV6)
	TCP      = meta(expr.MetaKeyL4PROTO, unix.IPPROTO_TCP)
	SYN      = Rule(TCP, Clause{load(expr.PayloadBaseTransportHeader, 13, 1), mask([]byte{tcpSYN}, []byte{0}), equal(tcpSYN)})
	IsICMPv6 = meta(expr.MetaKeyL4PROTO, unix.IPPROTO_ICMPV6)
	Reply    = Clause{&expr.Ct{Key: expr.CtKeyDIRECTION, Register: 1}, equal(1)}
	Invalid  = state(expr.CtStateBitINVALID)
	New      = state(expr.CtStateBitNEW)
	// Translated matches connections that NAT has changed, if only in a port.
	Translated = Not(Mark{Mask: statusNAT}.test(&expr.Ct{Key: expr.CtKeySTATUS, Register: 1}))
	// Answered matches connections that have seen both directions, and their errors.
	Answered = state(expr.CtStateBitESTABLISHED | expr.CtStateBitRELATED)

	Accept     = Clause{&expr.Verdict{Kind: expr.VerdictAccept}}
	Drop       = Clause{&expr.Verdict{Kind: expr.VerdictDrop}}
	Reject     = Clause{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: unix.NFT_REJECT_ICMPX_HOST_UNREACH}}
	Refuse     = Clause{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: unix.NFT_REJECT_ICMPX_ADMIN_PROHIBITED}}
	Reset      = Rule(TCP, Clause{&expr.Reject{Type: unix.NFT_REJECT_TCP_RST}})
	NoTrack    = Clause{&expr.Notrack{}}
	Masquerade = Clause{&expr.Masq{}}

	// ClampMSS lowers the segment size in a TCP SYN to what the route carries.
	ClampMSS = lowerMSS(
		&expr.Rt{Key: expr.RtTCPMSS, Register: 1},
		&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 2, Size: 2},
	)
)

const (
	tcpSYN       = 0x02
	tcpOptionMSS = 2
	statusNAT    = 0x30 // IPS_NAT_MASK
)

// LimitMSS lowers the segment size in a TCP SYN to a number of bytes.
func LimitMSS(size uint16) Clause { return lowerMSS(&expr.Immediate{Register: 1, Data: half(size)}) }

// lowerMSS relies on the kernel, which never raises it.
func lowerMSS(size ...expr.Any) Clause {
	return Rule(SYN, size, Clause{&expr.Exthdr{SourceRegister: 1, Op: expr.ExthdrOpTcpopt, Type: tcpOptionMSS, Offset: 2, Len: 2}})
}

// Goto goes on in another chain, and does not come back.
func Goto(chain string) Clause { return Clause{&expr.Verdict{Kind: expr.VerdictGoto, Chain: chain}} }

// Jump goes through another chain, and comes back unless that gives a verdict.
func Jump(chain string) Clause { return Clause{&expr.Verdict{Kind: expr.VerdictJump, Chain: chain}} }

// In matches the device that a packet came from. A final * matches any ending.
func In(device string) Clause { return meta(expr.MetaKeyIIFNAME, pattern(device)...) }

// Out matches the device that a packet leaves by, as In does.
func Out(device string) Clause { return meta(expr.MetaKeyOIFNAME, pattern(device)...) }

// From matches the source address.
func From(p netip.Prefix) Clause { return within(p, source(p.Addr())) }

// To matches the destination address.
func To(p netip.Prefix) Clause { return within(p, destination(p.Addr())) }

// Via matches the next hop of the packet's route.
func Via(a netip.Addr) Clause {
	key := expr.RtNexthop6
	if a.Is4() {
		key = expr.RtNexthop4
	}
	return Rule(Family(a), Clause{&expr.Rt{Key: key, Register: 1}, equal(a.AsSlice()...)})
}

// Family matches the packets of an address's IP version.
func Family(a netip.Addr) Clause {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

// ICMPv6 matches one type of message.
func ICMPv6(kind byte) Clause {
	return Rule(IsICMPv6, Clause{load(expr.PayloadBaseTransportHeader, 0, 1), equal(kind)})
}

// FromUDP matches a source port.
func FromUDP(port uint16) Clause { return udpPort(0, port) }

// ToUDP matches a destination port.
func ToUDP(port uint16) Clause { return udpPort(2, port) }

func udpPort(offset uint32, port uint16) Clause {
	return Rule(meta(expr.MetaKeyL4PROTO, unix.IPPROTO_UDP), Clause{load(expr.PayloadBaseTransportHeader, offset, 2), equal(half(port)...)})
}

// EchoRequest matches pings of an address's IP version whose data starts so.
func EchoRequest(like netip.Addr, data []byte) Clause {
	request := ICMPv6(128)
	if like.Is4() {
		request = Rule(meta(expr.MetaKeyL4PROTO, unix.IPPROTO_ICMP), Clause{load(expr.PayloadBaseTransportHeader, 0, 1), equal(8)})
	}
	return Rule(request, Clause{load(expr.PayloadBaseTransportHeader, 8, uint32(len(data))), equal(data...)})
}

// ConnectionsBelow matches a percentage of connections, which includes those of
// any lower percentage.
func ConnectionsBelow(percent uint8) Clause {
	const connectionID = 23 // NFT_CT_ID
	return hashBelow(&expr.Ct{Key: connectionID, Register: 1}, 4, percent)
}

// SourcesBelow is the same for the source addresses of one IP version. All nodes
// pick the same ones.
func SourcesBelow(like netip.Addr, percent uint8) Clause {
	return hashBelow(source(like), like.BitLen()/8, percent)
}

func hashBelow(key expr.Any, size int, percent uint8) Clause {
	return Clause{
		key,
		&expr.Hash{SourceRegister: 1, DestRegister: 1, Length: uint32(size), Modulus: 100, Seed: 1},
		&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4},
		&expr.Cmp{Op: expr.CmpOpLt, Register: 1, Data: []byte{0, 0, 0, percent}},
	}
}

// Not inverts the last comparison of a test.
func Not(test Clause) Clause {
	last := len(test) - 1
	return Rule(test[:last], Clause{&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: test[last].(*expr.Cmp).Data}})
}

// Mark is a value for some bits of a packet's or a connection's mark.
type Mark struct{ Value, Mask uint32 }

// OnPacket tests the packet's mark.
func (m Mark) OnPacket() Clause { return m.test(&expr.Meta{Key: expr.MetaKeyMARK, Register: 1}) }

// OnConnection tests the connection's mark.
func (m Mark) OnConnection() Clause { return m.test(&expr.Ct{Key: expr.CtKeyMARK, Register: 1}) }

// SetPacket changes the packet's mark.
func (m Mark) SetPacket() Clause {
	return Clause{
		&expr.Meta{Key: expr.MetaKeyMARK, Register: 1}, mask(word(^m.Mask), word(m.Value)),
		&expr.Meta{Key: expr.MetaKeyMARK, Register: 1, SourceRegister: true},
	}
}

// SetConnection changes the connection's mark.
func (m Mark) SetConnection() Clause {
	return Clause{
		&expr.Ct{Key: expr.CtKeyMARK, Register: 1}, mask(word(^m.Mask), word(m.Value)),
		&expr.Ct{Key: expr.CtKeyMARK, Register: 1, SourceRegister: true},
	}
}

func (m Mark) test(load expr.Any) Clause {
	return Clause{load, mask(word(m.Mask), word(0)), equal(word(m.Value)...)}
}

func state(bits uint32) Clause {
	return Not(Mark{Mask: bits}.test(&expr.Ct{Key: expr.CtKeySTATE, Register: 1}))
}

func meta(key expr.MetaKey, value ...byte) Clause {
	return Clause{&expr.Meta{Key: key, Register: 1}, equal(value...)}
}

func pattern(device string) []byte {
	if prefix, ok := strings.CutSuffix(device, "*"); ok {
		return []byte(prefix)
	}
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, device)
	return name
}

func within(p netip.Prefix, field *expr.Payload) Clause {
	return Rule(Family(p.Addr()), inPrefix(p, field))
}

func inPrefix(p netip.Prefix, field *expr.Payload) Clause {
	a := p.Masked().Addr()
	if whole := p.Bits() / 8; whole > 0 && p.Bits()%8 == 0 { // the kernel has a fast path for this
		field.Len = uint32(whole)
		return Clause{field, equal(a.AsSlice()[:whole]...)}
	}
	bits := net.CIDRMask(p.Bits(), a.BitLen())
	return Clause{field, mask(bits, make([]byte, len(bits))), equal(a.AsSlice()...)}
}

func source(like netip.Addr) *expr.Payload {
	if like.Is4() {
		return load(expr.PayloadBaseNetworkHeader, 12, 4)
	}
	return load(expr.PayloadBaseNetworkHeader, 8, 16)
}

func destination(like netip.Addr) *expr.Payload {
	if like.Is4() {
		return load(expr.PayloadBaseNetworkHeader, 16, 4)
	}
	return load(expr.PayloadBaseNetworkHeader, 24, 16)
}

func load(base expr.PayloadBase, offset, size uint32) *expr.Payload {
	return &expr.Payload{DestRegister: 1, Base: base, Offset: offset, Len: size}
}

func mask(and, xor []byte) expr.Any {
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(and)), Mask: and, Xor: xor}
}

func equal(value ...byte) expr.Any { return &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value} }

func word(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }
