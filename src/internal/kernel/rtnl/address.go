package rtnl

import (
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Address is an address on a device. Ours skip duplicate detection.
type Address struct {
	Device  int
	Prefix  netip.Prefix
	Foreign bool // someone else put it there
}

// Metric tells our addresses from others. Linux has a protocol number
// for addresses only since 5.18.
const Metric = 26900

// Addresses lists everyone's addresses.
func (c Conn) Addresses() ([]Address, error) {
	return dump(c, unix.RTM_GETADDR, unix.SizeofIfAddrmsg, ParseAddress)
}

// Slot implements Object. No address replaces another.
func (a Address) Slot() Object { return a }

func (a Address) String() string { return fmt.Sprintf("address %v dev %d", a.Prefix, a.Device) }

func (a Address) message() (netlink.HeaderType, []byte) {
	header := make([]byte, unix.SizeofIfAddrmsg)
	header[0], header[1] = family(a.Prefix.Addr()), uint8(a.Prefix.Bits())
	native.PutUint32(header[4:], uint32(a.Device))
	flags := uint32(unix.IFA_F_NODAD)
	// The route of a link-local address would outlive it, beside the kernel's own.
	if a.Prefix.IsSingleIP() || a.Prefix.Addr().IsLinkLocalUnicast() {
		flags |= unix.IFA_F_NOPREFIXROUTE
	}
	e := netlink.NewAttributeEncoder()
	putAddr(e, unix.IFA_LOCAL, a.Prefix.Addr())
	putAddr(e, unix.IFA_ADDRESS, a.Prefix.Addr())
	e.Uint32(unix.IFA_FLAGS, flags)
	e.Uint32(unix.IFA_RT_PRIORITY, Metric)
	return unix.RTM_NEWADDR, encode(header, e)
}

// ParseAddress decodes an address message.
func ParseAddress(message []byte) (Address, bool) {
	d, ok := attributes(message, unix.SizeofIfAddrmsg)
	if !ok {
		return Address{}, false
	}
	a := Address{Device: int(native.Uint32(message[4:])), Foreign: true}
	for d.Next() {
		switch {
		case d.Type() == unix.IFA_LOCAL, d.Type() == unix.IFA_ADDRESS && !a.Prefix.IsValid():
			a.Prefix = netip.PrefixFrom(getAddr(d), int(message[1]))
		case d.Type() == unix.IFA_RT_PRIORITY:
			a.Foreign = d.Uint32() != Metric
		}
	}
	return a, d.Err() == nil
}
