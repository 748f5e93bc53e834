// Package conntrack reads and writes the kernel's table of connections. The entries
// stream by: a gateway's table may be larger than the memory to spare.
package conntrack

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	sizeofHeader = 4  // struct nfgenmsg
	attrMarkMask = 21 // CTA_MARK_MASK
)

// Entry is a connection, as its first packet was addressed. An ICMP echo has its
// identifier as the port of From.
type Entry struct {
	Protocol uint8
	From, To netip.AddrPort
	Mark     uint32
	// Answerer is To after any translation, and Answered says that it has spoken.
	Answerer netip.AddrPort
	Answered bool
	// Closed is set for a TCP connection that has ended.
	Closed bool
}

// Conn is a socket in the network namespace that it was opened in.
type Conn struct{ *netlink.Conn }

// Dial opens a socket.
func Dial() (Conn, error) {
	c, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	return Conn{c}, err
}

// Each calls f for the connections whose mark, under a mask, is the value.
func (c Conn) Each(value, mask uint32, f func(Entry)) error {
	filter := netlink.NewAttributeEncoder()
	filter.ByteOrder = binary.BigEndian
	filter.Uint32(nl.CTA_MARK, value)
	filter.Uint32(attrMarkMask, mask)
	attrs, err := filter.Encode()
	_, sendErr := c.Send(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_CTNETLINK<<8 | nl.IPCTNL_MSG_CT_GET, Flags: netlink.Request | netlink.Dump},
		Data:   append(make([]byte, sizeofHeader), attrs...),
	})
	if err = errors.Join(err, sendErr); err != nil {
		return err
	}
	for m, err := range c.ReceiveIter() {
		if err != nil {
			return fmt.Errorf("list connections, which needs the module nf_conntrack_netlink: %w", err)
		}
		if e, ok := parse(m.Data); ok {
			f(e)
		}
	}
	return nil
}

func parse(message []byte) (e Entry, ok bool) {
	d, err := netlink.NewAttributeDecoder(message[min(sizeofHeader, len(message)):])
	if err != nil {
		return e, false
	}
	d.ByteOrder = binary.BigEndian
	for d.Next() {
		switch d.Type() {
		case nl.CTA_MARK:
			e.Mark = d.Uint32()
		case nl.CTA_TUPLE_ORIG:
			d.Nested(e.parseTuple)
		case nl.CTA_TUPLE_REPLY:
			var reply Entry
			d.Nested(reply.parseTuple)
			e.Answerer = reply.From
		case nl.CTA_STATUS:
			e.Answered = d.Uint32()&seenReply != 0
		case nl.CTA_PROTOINFO:
			inside(d, func(d *netlink.AttributeDecoder) {
				if d.Type() == nl.CTA_PROTOINFO_TCP {
					inside(d, e.parseTCP)
				}
			})
		}
	}
	return e, d.Err() == nil && e.From.IsValid() && e.To.IsValid()
}

func (e *Entry) parseTCP(d *netlink.AttributeDecoder) {
	if d.Type() == nl.CTA_PROTOINFO_TCP_STATE {
		state := d.Uint8()
		e.Closed = state == nl.TCP_CONNTRACK_TIME_WAIT || state == nl.TCP_CONNTRACK_CLOSE
	}
}

func (e *Entry) parseTuple(d *netlink.AttributeDecoder) error {
	var from, to netip.Addr
	var fromPort, toPort uint16
	for d.Next() {
		switch d.Type() {
		case nl.CTA_TUPLE_IP:
			inside(d, func(d *netlink.AttributeDecoder) {
				switch d.Type() {
				case nl.CTA_IP_V4_SRC, nl.CTA_IP_V6_SRC:
					from, _ = netip.AddrFromSlice(d.Bytes())
				case nl.CTA_IP_V4_DST, nl.CTA_IP_V6_DST:
					to, _ = netip.AddrFromSlice(d.Bytes())
				}
			})
		case nl.CTA_TUPLE_PROTO:
			inside(d, func(d *netlink.AttributeDecoder) {
				switch d.Type() {
				case nl.CTA_PROTO_NUM:
					e.Protocol = d.Uint8()
				case nl.CTA_PROTO_SRC_PORT, attrICMPID, attrICMPv6ID:
					fromPort = d.Uint16()
				case nl.CTA_PROTO_DST_PORT:
					toPort = d.Uint16()
				}
			})
		}
	}
	e.From, e.To = netip.AddrPortFrom(from, fromPort), netip.AddrPortFrom(to, toPort)
	return nil
}

// inside calls f for each attribute that is nested in the current one.
func inside(d *netlink.AttributeDecoder, f func(*netlink.AttributeDecoder)) {
	d.Nested(func(d *netlink.AttributeDecoder) error {
		for d.Next() {
			f(d)
		}
		return nil
	})
}
