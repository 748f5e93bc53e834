// Package socket is the edge for the router's own packets: control traffic and
// echo probes. Every socket is bound to one device.
//
// Sending never blocks. A radio's queue can stall for seconds, and a packet that
// does not fit is lost like any other. One goroutine may read while another sends.
package socket

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// networkControl is DSCP CS6, which Wi-Fi sends from its highest queue.
const networkControl = 0xc0

type conn struct {
	file *os.File
	raw  syscall.RawConn
}

type option struct{ level, name, value int }

func open(device string, family, kind, protocol int, options []option, prepare func(fd int) error) (conn, error) {
	fd, err := unix.Socket(family, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return conn{}, fmt.Errorf("open a socket on %s: %w", device, err)
	}
	err = unix.BindToDevice(fd, device)
	for _, o := range options {
		err = errors.Join(err, unix.SetsockoptInt(fd, o.level, o.name, o.value))
	}
	if err == nil {
		err = prepare(fd)
	}
	if err != nil {
		unix.Close(fd)
		return conn{}, fmt.Errorf("set up a socket on %s: %w", device, err)
	}
	file := os.NewFile(uintptr(fd), device)
	raw, err := file.SyscallConn()
	return conn{file, raw}, err
}

// Close ends a Read that is under way.
func (c conn) Close() error { return c.file.Close() }

// receive fails only when the socket is closed.
func (c conn) receive(data, oob []byte) (p received, err error) {
	err = c.raw.Read(func(fd uintptr) (ok bool) {
		p, ok = receiveNow(fd, data, oob)
		return ok
	})
	return p, err
}

type received struct {
	data, oob []byte
	from      netip.Addr
}

// receiveNow reports false if nothing has arrived. It passes over other errors,
// which are news of packets that were sent earlier.
func receiveNow(fd uintptr, data, oob []byte) (received, bool) {
	for {
		n, oobn, _, source, err := unix.Recvmsg(int(fd), data, oob, 0)
		if errors.Is(err, unix.EAGAIN) {
			return received{}, false
		} else if err != nil {
			continue
		}
		in := received{data: data[:n], oob: oob[:oobn]}
		switch source := source.(type) {
		case *unix.SockaddrInet4:
			in.from = netip.AddrFrom4(source.Addr)
		case *unix.SockaddrInet6:
			in.from = netip.AddrFrom16(source.Addr)
		}
		return in, true
	}
}

// send takes a zero source address to mean the kernel's choice.
func (c conn) send(from netip.Addr, to netip.AddrPort, data []byte) (err error) {
	var destination unix.Sockaddr = &unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port())}
	if to.Addr().Is4() {
		destination = &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}
	}
	var oob []byte
	if from.Is6() {
		oob = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: from.As16()})
	}
	closed := c.raw.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), data, oob, destination, 0) })
	return errors.Join(closed, err)
}
