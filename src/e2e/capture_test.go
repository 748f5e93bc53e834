package e2e

import (
	"encoding/binary"
	"net"
	"slices"
	"sync"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"meshcluster/internal/lab"
)

// Places in an Ethernet frame that holds UDP over IPv6.
const (
	sourceMACAt  = 6
	etherTypeAt  = 12
	ipLengthAt   = 18
	nextHeaderAt = 20
	addressesAt  = 22
	udpAt        = 54
	payloadAt    = 62

	controlPort = 269
	maxFrames   = 10000
)

// A frame is a control packet as it crossed the backbone.
type frame []byte

func isControl(f []byte) bool {
	return len(f) >= payloadAt && binary.BigEndian.Uint16(f[etherTypeAt:]) == unix.ETH_P_IPV6 &&
		f[nextHeaderAt] == unix.IPPROTO_UDP && binary.BigEndian.Uint16(f[udpAt+2:]) == controlPort
}

// with returns a frame with the same addresses and ports, and a new payload.
func (f frame) with(payload []byte) frame {
	f = slices.Concat(f[:payloadAt], payload)
	length := len(f) - udpAt
	binary.BigEndian.PutUint16(f[ipLengthAt:], uint16(length))
	binary.BigEndian.PutUint16(f[udpAt+4:], uint16(length))
	binary.BigEndian.PutUint16(f[udpAt+6:], 0)
	sum := length + unix.IPPROTO_UDP
	for i, b := range f[addressesAt:] {
		sum += int(b) << (8 * (1 - i%2))
	}
	binary.BigEndian.PutUint16(f[udpAt+6:], uint16(0xffff-sum%0xffff))
	return f
}

// A tap records and sends frames on a node's backbone device.
type tap struct {
	conn *packet.Conn
	mac  net.HardwareAddr

	mu     sync.Mutex
	frames []frame
}

func (w *world) tap(n *lab.Node) *tap {
	w.Helper()
	t := new(tap)
	w.check(n.Do(func() error {
		device, err := net.InterfaceByName(lab.Backbone)
		if err != nil {
			return err
		}
		t.mac = device.HardwareAddr
		t.conn, err = packet.Listen(device, packet.Raw, unix.ETH_P_ALL, nil)
		return err
	}))
	w.Cleanup(func() { t.conn.Close() })
	go t.record()
	return t
}

func (t *tap) record() {
	buffer := make(frame, 1<<16)
	for count := 0; count < maxFrames; {
		size, _, err := t.conn.ReadFrom(buffer)
		if err != nil {
			return
		}
		if f := buffer[:size]; isControl(f) {
			t.mu.Lock()
			t.frames = append(t.frames, f.with(f[payloadAt:])) // veth leaves checksums unfinished
			t.mu.Unlock()
			count++
		}
	}
}

// all returns what the node has sent and heard so far.
func (t *tap) all() []frame {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.frames)
}

// sent returns what the node has sent so far.
func (t *tap) sent() []frame {
	return slices.DeleteFunc(t.all(), func(f frame) bool { return !slices.Equal(t.mac, net.HardwareAddr(f[sourceMACAt:etherTypeAt])) })
}

func (t *tap) send(f frame) error {
	_, err := t.conn.WriteTo(f, &packet.Addr{HardwareAddr: net.HardwareAddr(f[:sourceMACAt])})
	return err
}

// pcap returns a capture file, with no times.
func pcap(frames []frame) []byte {
	const magic, version, snapLength, ethernet = 0xa1b2c3d4, 2<<16 | 4, 1 << 16, 1
	words := func(file []byte, values ...uint32) []byte {
		file, _ = binary.Append(file, binary.BigEndian, values) // words always encode
		return file
	}
	file := words(nil, magic, version, 0, 0, snapLength, ethernet)
	for _, f := range frames {
		file = append(words(file, 0, 0, uint32(len(f)), uint32(len(f))), f...)
	}
	return file
}
