package nft

import (
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
)

const (
	// recentSize bounds a Set that packets fill.
	recentSize = 16384
	// elementBatch keeps a message within netlink's 64 KiB.
	elementBatch = 512
)

// Set holds the Elements that it is given or, with a Timeout, the keys of recent packets.
type Set struct {
	Name     string
	Key      Key
	Timeout  time.Duration
	Elements []Element
	Bridged  bool
}

// Element is a value of a Key.
type Element string

// BySource is the source address, in one IP version.
func BySource(like netip.Addr) Key {
	return Key{addressType(like), Rule(Family(like), Clause{source(like)})}
}

// ByDestination is the destination address, in one IP version.
func ByDestination(like netip.Addr) Key {
	return Key{addressType(like), Rule(Family(like), Clause{destination(like)})}
}

// Address is an element for BySource and ByDestination.
func Address(a netip.Addr) Element { return Element(a.AsSlice()) }

// BySender is the source MAC and address, in one IP version.
func BySender(like netip.Addr) Key {
	address := source(like)
	address.DestRegister = unix.NFT_REG32_02
	return Key{nftables.MustConcatSetType(nftables.TypeEtherAddr, addressType(like)), Rule(Family(like), ByMAC.load, Clause{address})}
}

// Sender is an element for BySender.
func Sender(mac mesh.MAC, a netip.Addr) Element {
	return Element(slices.Concat(mac[:], []byte{0, 0}, a.AsSlice()))
}

func addressType(like netip.Addr) nftables.SetDatatype {
	if like.Is4() {
		return nftables.TypeIPAddr
	}
	return nftables.TypeIP6Addr
}

// Has matches the packets whose key is in the set.
func (s Set) Has() Clause {
	return Rule(s.Key.load, Clause{&expr.Lookup{SourceRegister: 1, SetName: s.Name}})
}

// Lacks matches the packets whose key, taken another way, is not in the set.
func (s Set) Lacks(k Key) Clause {
	return Rule(k.load, Clause{&expr.Lookup{SourceRegister: 1, SetName: s.Name, Invert: true}})
}

// Note adds a packet's key to a set with a Timeout.
func (s Set) Note() Clause {
	return Rule(s.Key.load, Clause{&expr.Dynset{SrcRegKey: 1, SetName: s.Name, Operation: unix.NFT_DYNSET_OP_UPDATE}})
}

func (s Set) declaration(id uint32) *nftables.Set {
	set := &nftables.Set{Table: tableFor(s.Bridged), ID: id, Name: s.Name, KeyType: s.Key.datatype}
	if s.Timeout != 0 {
		set.Dynamic, set.Size, set.HasTimeout, set.Timeout = true, recentSize, true, s.Timeout
	}
	return set
}

// change queues the difference between two lists of a set's elements.
func (t *Table) change(set *nftables.Set, old, wanted []Element) error {
	for batch := range slices.Chunk(notIn(old, wanted), elementBatch) {
		if err := t.conn.SetDeleteElements(set, batch); err != nil {
			return err
		}
	}
	for batch := range slices.Chunk(notIn(wanted, old), elementBatch) {
		if err := t.conn.SetAddElements(set, batch); err != nil {
			return err
		}
	}
	return nil
}

func notIn(elements, others []Element) (rest []nftables.SetElement) {
	among := make(map[Element]bool, len(others))
	for _, e := range others {
		among[e] = true
	}
	for _, e := range elements {
		if !among[e] {
			rest = append(rest, nftables.SetElement{Key: []byte(e)})
		}
	}
	return rest
}
