package nft

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A meter remembers at most meterSize keys, each until it has been idle for
// meterTimeout. Packets with further keys are not sampled.
const (
	meterSize    = 2048
	meterTimeout = 5 * time.Second
)

// Key is what a Meter tells packets apart by.
type Key struct {
	datatype nftables.SetDatatype
	load     Clause
}

// The keys that a Meter can have.
var (
	// ByNextHop is the IPv6 next hop and its device.
	ByNextHop = Key{nftables.MustConcatSetType(nftables.TypeIP6Addr, nftables.TypeIFIndex), Rule(IPv6, Clause{
		&expr.Rt{Key: expr.RtNexthop6, Register: 1},
		&expr.Meta{Key: expr.MetaKeyOIF, Register: 2},
	})}
	// ByLastHop is the input device and the sender's MAC.
	ByLastHop = Key{nftables.MustConcatSetType(nftables.TypeIFIndex, nftables.TypeEtherAddr), Clause{
		&expr.Meta{Key: expr.MetaKeyIIFTYPE, Register: 1},
		equal(binary.NativeEndian.AppendUint16(nil, unix.ARPHRD_ETHER)...),
		&expr.Meta{Key: expr.MetaKeyIIF, Register: 1},
		&expr.Payload{DestRegister: unix.NFT_REG32_01, Base: expr.PayloadBaseLLHeader, Offset: 6, Len: 6},
	}}
	// ByMAC is the sender's MAC.
	ByMAC = Key{nftables.TypeEtherAddr, Rule(
		meta(expr.MetaKeyIIFTYPE, binary.NativeEndian.AppendUint16(nil, unix.ARPHRD_ETHER)...),
		Clause{load(expr.PayloadBaseLLHeader, 6, 6)},
	)}
	ByFamily       = Key{nftables.TypeNFProto, Clause{&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: 1}}}
	ByDestination4 = Key{nftables.TypeIPAddr, Rule(IPv4, Clause{destination(netip.IPv4Unspecified())})}
	ByDestination6 = Key{nftables.TypeIP6Addr, Rule(IPv6, Clause{destination(netip.IPv6Unspecified())})}
)

// Meter picks a few packets out of any amount of traffic.
type Meter struct {
	Name      string
	Key       Key
	PerSecond uint64 // for each key; the first packet is always picked
	Bridged   bool
}

// Sample passes the packets that the meter picks to the Sampler.
func (m Meter) Sample() Clause {
	limit := &expr.Limit{Type: expr.LimitTypePkts, Rate: m.PerSecond, Unit: expr.LimitTimeSecond, Burst: 1}
	return Rule(m.Key.load, Clause{
		&expr.Dynset{SrcRegKey: 1, SetName: m.Name, Operation: unix.NFT_DYNSET_OP_UPDATE, Exprs: []expr.Any{limit}},
		&expr.Log{Key: 1<<unix.NFTA_LOG_GROUP | 1<<unix.NFTA_LOG_PREFIX, Group: logGroup, Data: []byte(m.Name)},
	})
}

// Over matches the packets beyond the meter's rate, after a burst of two seconds' worth.
func (m Meter) Over() Clause {
	limit := &expr.Limit{Type: expr.LimitTypePkts, Rate: m.PerSecond, Unit: expr.LimitTimeSecond, Burst: uint32(2 * m.PerSecond), Over: true}
	return Rule(m.Key.load, Clause{&expr.Dynset{SrcRegKey: 1, SetName: m.Name, Operation: unix.NFT_DYNSET_OP_UPDATE, Exprs: []expr.Any{limit}}})
}

func (m Meter) set(id uint32) *nftables.Set {
	return &nftables.Set{
		Table: tableFor(m.Bridged), ID: id, Name: m.Name, KeyType: m.Key.datatype,
		Dynamic: true, Size: meterSize, HasTimeout: true, Timeout: meterTimeout,
	}
}
