package kernel

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"meshcluster/internal/checksum"
	"meshcluster/internal/kernel/conntrack"
	"meshcluster/internal/mesh"
)

// The firewall resets a TCP connection whose gateway has gone at its next packet,
// but one that is downloading or idle sends none. A reset of our own would need
// its sequence number. So it gets a SYN, which any TCP answers (RFC 5961).

// resetOrphans works in the background: listing connections can take seconds.
func (k *Kernel) resetOrphans(old *layout) {
	if k.Self == 0 || k.Self != old.Self {
		return
	}
	for _, f := range k.families() {
		for _, gateway := range old.Internet[f.Family].Gateways {
			m, ok := old.markOf(gateway)
			if !ok || slices.Contains(k.Internet[f.Family].Gateways, gateway) {
				continue
			}
			p, err := newProvoker(f)
			if err != nil {
				k.log.Warn("cannot reset the connections of a gateway that has gone", "error", err)
				return
			}
			k.resets.Go(func() {
				if err := errors.Join(p.table.Each(m.bits().Value, markMask, p.provoke), p.close()); err != nil {
					k.log.Warn("cannot reset the connections of a gateway that has gone", "error", err)
				}
			})
		}
	}
}

type provoker struct {
	family
	table  conntrack.Conn
	socket int
}

func newProvoker(f family) (provoker, error) {
	domain := [...]int{mesh.IPv4: unix.AF_INET, mesh.IPv6: unix.AF_INET6}[f.Family]
	socket, err := unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return provoker{}, err
	}
	p := provoker{family: f, socket: socket}
	if err = unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_MARK, int(int32(provoking.bits().Value))); err == nil {
		p.table, err = conntrack.Dial()
	}
	if err != nil {
		return provoker{}, errors.Join(err, unix.Close(socket))
	}
	return p, nil
}

func (p provoker) close() error { return errors.Join(p.table.Close(), unix.Close(p.socket)) }

func (p provoker) provoke(e conntrack.Entry) {
	near, far := e.From, e.To
	if p.clients.Contains(far.Addr()) { // opened from the outside
		near, far = far, near
	}
	if e.Protocol != unix.IPPROTO_TCP || e.Closed || near.Addr() != p.self && !p.clients.Contains(near.Addr()) {
		return
	}
	var to unix.Sockaddr = &unix.SockaddrInet6{Addr: near.Addr().As16()}
	if p.Family == mesh.IPv4 {
		to = &unix.SockaddrInet4{Addr: near.Addr().As4()}
	}
	_ = unix.Sendto(p.socket, synPacket(far, near), 0, to) // the client may have gone too
}

// synPacket leaves IPv4's length and checksum to the kernel.
func synPacket(from, to netip.AddrPort) []byte {
	const size, hopLimit, syn = 20, 64, 2
	segment := make([]byte, size)
	binary.BigEndian.PutUint16(segment, from.Port())
	binary.BigEndian.PutUint16(segment[2:], to.Port())
	segment[12], segment[13] = size/4<<4, syn
	addresses := append(from.Addr().AsSlice(), to.Addr().AsSlice()...)
	binary.BigEndian.PutUint16(segment[16:], checksum.Of(addresses, []byte{0, unix.IPPROTO_TCP, 0, size}, segment))

	if to.Addr().Is4() {
		return slices.Concat([]byte{0: 0x45, 8: hopLimit, 9: unix.IPPROTO_TCP, 11: 0}, addresses, segment)
	}
	return slices.Concat([]byte{0: 0x60, 5: size, 6: unix.IPPROTO_TCP, 7: hopLimit}, addresses, segment)
}
