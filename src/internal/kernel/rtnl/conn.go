// Package rtnl reads and writes routes, rules, addresses and neighbours as
// plain values that compare equal after a trip through the kernel.
//
// vishvananda/netlink cannot do that: it reads routes back without their
// tunnel, rules without their action and addresses without their metric.
package rtnl

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Protocol is the routing protocol number that tells our routes and rules from
// everyone else's. It is not in the kernel's or iproute2's list.
const Protocol = 109

var native = binary.NativeEndian

// Object is a Route, a Rule, an Address, a Neighbor or a Resident.
type Object interface {
	fmt.Stringer
	// Slot is equal for two objects of which one replaces the other.
	Slot() Object
	// message returns the RTM_NEW type, and a body that also serves to delete.
	message() (netlink.HeaderType, []byte)
}

// Conn is a routing socket. It is not safe for concurrent use.
type Conn struct{ *netlink.Conn }

// Dial opens a socket in the calling thread's network namespace.
func Dial() (Conn, error) {
	c, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err == nil {
		_ = c.SetOption(netlink.ExtendedAcknowledge, true) // only for better messages
	}
	return Conn{c}, err
}

// Put adds an object, or replaces the one in its slot without a gap.
func (c Conn) Put(o Object) error {
	flags := netlink.Create | netlink.Replace
	if _, ok := o.(Rule); ok {
		flags = netlink.Create | netlink.Excl // or the kernel would add a twin
	}
	kind, body := o.message()
	if err := c.request(kind, flags, body); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add %v: %w", o, err)
	}
	return nil
}

// Delete removes an object, if it is still there.
func (c Conn) Delete(o Object) error {
	kind, body := o.message()
	err := c.request(kind+unix.RTM_DELROUTE-unix.RTM_NEWROUTE, 0, body)
	for _, gone := range []error{nil, unix.ESRCH, unix.ENOENT, unix.ENODEV, unix.ENXIO, unix.EADDRNOTAVAIL} {
		if errors.Is(err, gone) {
			return nil
		}
	}
	return fmt.Errorf("delete %v: %w", o, err)
}

func (c Conn) request(kind netlink.HeaderType, flags netlink.HeaderFlags, body []byte) error {
	header := netlink.Header{Type: kind, Flags: netlink.Request | netlink.Acknowledge | flags}
	_, err := c.Execute(netlink.Message{Header: header, Data: body})
	return err
}

// DumpAttempts bounds the readings of a list that changes while it is read.
const DumpAttempts = 5

// dump lists the IPv4 and IPv6 objects of one kind that parse accepts.
func dump[T any](c Conn, kind netlink.HeaderType, headerSize int, parse func([]byte) (T, bool)) ([]T, error) {
	request := netlink.Message{
		Header: netlink.Header{Type: kind, Flags: netlink.Request | netlink.Dump},
		Data:   make([]byte, headerSize),
	}
	for range DumpAttempts {
		if _, err := c.Send(request); err != nil {
			return nil, err
		}
		var list []T
		var flags netlink.HeaderFlags
		for m, err := range c.ReceiveIter() { // other people's tables may be large
			if err != nil {
				return nil, err
			}
			flags |= m.Header.Flags
			if o, ok := parse(m.Data); ok {
				list = append(list, o)
			}
		}
		if flags&netlink.DumpInterrupted == 0 {
			return list, nil
		}
	}
	return nil, errors.New("the list keeps changing")
}

// attributes opens the part of a message that follows its fixed header, whose
// first byte is always the address family.
func attributes(message []byte, headerSize int) (*netlink.AttributeDecoder, bool) {
	if len(message) < headerSize || message[0] != unix.AF_INET && message[0] != unix.AF_INET6 {
		return nil, false
	}
	d, err := netlink.NewAttributeDecoder(message[headerSize:])
	return d, err == nil
}

func encode(header []byte, e *netlink.AttributeEncoder) []byte {
	attrs, _ := e.Encode() // fails only for an attribute of 64 KiB
	return append(header, attrs...)
}

func putAddr(e *netlink.AttributeEncoder, kind uint16, a netip.Addr) {
	if a.IsValid() {
		e.Bytes(kind, a.AsSlice())
	}
}

func getAddr(d *netlink.AttributeDecoder) netip.Addr {
	a, _ := netip.AddrFromSlice(d.Bytes())
	return a
}

func family(a netip.Addr) uint8 {
	if a.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}
