package nft

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
)

// logGroup is the NFLOG group that carries samples.
const logGroup = 26900

// From linux/netfilter/nfnetlink_log.h.
const (
	logPacket = unix.NFNL_SUBSYS_ULOG << 8
	logConfig = unix.NFNL_SUBSYS_ULOG<<8 | 1

	configCommand   = 1
	configMode      = 2
	configThreshold = 5
	commandBind     = 1
	copyPacket      = 2

	packetInput    = 4
	packetHardware = 8
	packetPayload  = 9
	packetPrefix   = 10
)

const (
	sizeofHeader = 4 // struct nfgenmsg
	sizeofIPv4   = 20
	sizeofIPv6   = 40
)

// Sample is what is known of a packet that a Meter picked.
type Sample struct {
	Meter    string
	Device   int      // that it came from
	MAC      mesh.MAC // that it came from
	From, To netip.Addr
}

// DialSamples opens the socket that samples arrive on. A network namespace can
// have only one.
func DialSamples() (*netlink.Conn, error) {
	c, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, err
	}
	config := netlink.NewAttributeEncoder()
	config.ByteOrder = binary.BigEndian
	config.Uint8(configCommand, commandBind)
	config.Bytes(configMode, []byte{0, 0, 0, sizeofIPv6, copyPacket, 0})
	config.Uint32(configThreshold, 1) // or the kernel would gather samples for a second
	attrs, _ := config.Encode()
	// Not Execute: a sample may overtake the acknowledgement, and is as good.
	_, err = c.Send(netlink.Message{
		Header: netlink.Header{Type: logConfig, Flags: netlink.Request | netlink.Acknowledge},
		Data:   append([]byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, logGroup >> 8, logGroup & 0xff}, attrs...),
	})
	if err == nil {
		_, err = c.Receive()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("listen to NFLOG group %d: %w", logGroup, err), c.Close())
	}
	return c, nil
}

// ParseSample decodes a message from the socket that DialSamples opened.
func ParseSample(m netlink.Message) (s Sample, ok bool) {
	if m.Header.Type != logPacket {
		return s, false
	}
	d, ok := attributes(m)
	for ok && d.Next() {
		switch b := d.Bytes(); d.Type() {
		case packetPrefix:
			s.Meter = d.String()
		case packetInput:
			s.Device = int(d.Uint32())
		case packetHardware:
			if len(b) >= 4+len(s.MAC) {
				s.MAC = mesh.MAC(b[4:])
			}
		case packetPayload:
			if len(b) >= sizeofIPv4 && b[0]>>4 == 4 {
				s.From, s.To = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
			} else if len(b) >= sizeofIPv6 {
				s.From, s.To = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
			}
		}
	}
	return s, ok && d.Err() == nil && s.To.IsValid()
}

func attributes(m netlink.Message) (*netlink.AttributeDecoder, bool) {
	if len(m.Data) < sizeofHeader {
		return nil, false
	}
	d, err := netlink.NewAttributeDecoder(m.Data[sizeofHeader:])
	if err != nil {
		return nil, false
	}
	d.ByteOrder = binary.BigEndian
	return d, true
}
