package conntrack

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// writeBatch keeps the answers to a batch that fails within a socket's buffer.
	writeBatch = 64
	// An entry's first packet gives it the kernel's own timeout. Until then it has
	// what RFC 5382 and RFC 4787 ask of a NAT.
	tcpTimeout, otherTimeout = 124 * time.Minute, 3 * time.Minute

	// From linux/netfilter/nf_conntrack_common.h and nf_conntrack_tcp.h.
	seenReply, assured, confirmed = 1 << 1, 1 << 2, 1 << 3
	beLiberal                     = 8
)

// Put makes entries for connections that began elsewhere, or corrects those that
// are there. It sets the bits of each Mark that are in the mask.
func (c Conn) Put(entries []Entry, mask uint32) (failure error) {
	for batch := range slices.Chunk(entries, writeBatch) {
		var messages []netlink.Message
		for _, e := range batch {
			messages = append(messages, e.message(mask))
		}
		if _, err := c.SendMessages(messages); err != nil {
			return err
		}
		// The kernel has done the work by now, and has answered only what failed.
		err := c.drain(make([]byte, 512), func(m []byte) {
			if len(m) >= unix.NLMSG_HDRLEN+4 {
				failure = fmt.Errorf("write a connection: %w", unix.Errno(-int32(binary.NativeEndian.Uint32(m[unix.NLMSG_HDRLEN:]))))
			}
		})
		if err != nil {
			return err
		}
	}
	return failure
}

// drain reads the messages that are waiting, and waits for no more.
func (c Conn) drain(buffer []byte, handle func(message []byte)) (err error) {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		for err == nil {
			var n int
			if n, err = unix.Read(int(fd), buffer); err == nil {
				handle(buffer[:n])
			}
		}
	})
	if errors.Is(err, unix.EAGAIN) {
		return nil
	}
	return errors.Join(closed, err)
}

func (e Entry) message(mask uint32) netlink.Message {
	a := netlink.NewAttributeEncoder()
	a.ByteOrder = binary.BigEndian
	a.Nested(nl.CTA_TUPLE_ORIG, e.tuple(false))
	a.Nested(nl.CTA_TUPLE_REPLY, e.tuple(true))
	a.Uint32(nl.CTA_STATUS, seenReply|assured|confirmed)
	a.Uint32(nl.CTA_MARK, e.Mark)
	a.Uint32(attrMarkMask, mask)
	timeout := otherTimeout
	if e.Protocol == unix.IPPROTO_TCP {
		timeout = tcpTimeout
		a.Nested(nl.CTA_PROTOINFO, func(a *netlink.AttributeEncoder) error {
			a.Nested(nl.CTA_PROTOINFO_TCP, func(a *netlink.AttributeEncoder) error {
				a.Uint8(nl.CTA_PROTOINFO_TCP_STATE, nl.TCP_CONNTRACK_ESTABLISHED)
				// This node knows nothing of the windows, or only what they once were.
				a.Bytes(nl.CTA_PROTOINFO_TCP_FLAGS_ORIGINAL, []byte{beLiberal, beLiberal})
				a.Bytes(nl.CTA_PROTOINFO_TCP_FLAGS_REPLY, []byte{beLiberal, beLiberal})
				return nil
			})
			return nil
		})
	}
	a.Uint32(nl.CTA_TIMEOUT, uint32(timeout/time.Second))
	attrs, _ := a.Encode() // fails only for an attribute of 64 KiB
	header := []byte{unix.AF_INET6, unix.NFNETLINK_V0, 0, 0}
	if e.From.Addr().Is4() {
		header[0] = unix.AF_INET
	}
	return netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_CTNETLINK<<8 | nl.IPCTNL_MSG_CT_NEW, Flags: netlink.Request | netlink.Create},
		Data:   append(header, attrs...),
	}
}

func (e Entry) tuple(reply bool) func(*netlink.AttributeEncoder) error {
	from, to := e.From, e.To
	if reply {
		from, to = to, from
	}
	return func(a *netlink.AttributeEncoder) error {
		a.Nested(nl.CTA_TUPLE_IP, func(a *netlink.AttributeEncoder) error {
			putAddresses(a, from.Addr(), to.Addr())
			return nil
		})
		a.Nested(nl.CTA_TUPLE_PROTO, func(a *netlink.AttributeEncoder) error {
			a.Uint8(nl.CTA_PROTO_NUM, e.Protocol)
			if echo, ok := echoes[e.Protocol]; ok {
				kind := echo.request
				if reply {
					kind = echo.reply
				}
				a.Uint16(echo.attrID, e.From.Port())
				a.Uint8(echo.attrID+1, kind)
				a.Uint8(echo.attrID+2, 0)
			} else {
				a.Uint16(nl.CTA_PROTO_SRC_PORT, from.Port())
				a.Uint16(nl.CTA_PROTO_DST_PORT, to.Port())
			}
			return nil
		})
		return nil
	}
}

// The attributes for an echo's type and code follow that for its identifier.
const attrICMPID, attrICMPv6ID = 4, 7

var echoes = map[uint8]struct {
	attrID         uint16
	request, reply uint8
}{unix.IPPROTO_ICMP: {attrICMPID, 8, 0}, unix.IPPROTO_ICMPV6: {attrICMPv6ID, 128, 129}}

func putAddresses(a *netlink.AttributeEncoder, from, to netip.Addr) {
	var source, destination uint16 = nl.CTA_IP_V6_SRC, nl.CTA_IP_V6_DST
	if from.Is4() {
		source, destination = nl.CTA_IP_V4_SRC, nl.CTA_IP_V4_DST
	}
	a.Bytes(source, from.AsSlice())
	a.Bytes(destination, to.AsSlice())
}
