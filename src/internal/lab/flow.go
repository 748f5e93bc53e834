package lab

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"
)

// flowPort is where the server answers every line, over TCP and UDP, with that
// line and the address and port that it came from.
const flowPort = 7000

// serveFlows must be called inside the internet host.
func (l *Lab) serveFlows(addr netip.Addr) error {
	at := netip.AddrPortFrom(addr, flowPort)
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	if err != nil {
		return err
	}
	l.listeners = append(l.listeners, udp)
	go func() {
		for line := make([]byte, 1500); ; {
			n, from, err := udp.ReadFromUDPAddrPort(line)
			if err != nil {
				return
			}
			_, _ = udp.WriteToUDPAddrPort(fmt.Appendln(nil, strings.TrimSpace(string(line[:n])), from), from) // as good as lost
		}
	}()

	tcp, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))
	if err != nil {
		return err
	}
	l.listeners = append(l.listeners, tcp)
	go func() {
		for c, err := tcp.Accept(); err == nil; c, err = tcp.Accept() {
			go func() {
				defer c.Close()
				for lines := bufio.NewScanner(c); lines.Scan(); {
					fmt.Fprintln(c, lines.Text(), c.RemoteAddr())
				}
			}()
		}
	}()
	return nil
}

// A Flow is one TCP or UDP connection to the server.
type Flow struct {
	net.Conn
	// Public is how the server saw it first.
	Public netip.AddrPort

	answers *bufio.Reader
	asked   int
}

// OpenFlow connects to Server or Server6, over "tcp" or "udp".
func (h *Host) OpenFlow(ctx context.Context, network string, server netip.Addr) (f *Flow, err error) {
	f = &Flow{}
	err = h.Do(func() error {
		f.Conn, err = (&net.Dialer{KeepAlive: -1}).DialContext(ctx, network, netip.AddrPortFrom(server, flowPort).String())
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", h.Name, err)
	}
	f.answers = bufio.NewReader(f.Conn)
	if f.Public, err = f.Ask(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", h.Name, err), f.Close())
	}
	return f, nil
}

// Ask returns how the server sees the flow now. It asks again on silence.
func (f *Flow) Ask(ctx context.Context) (netip.AddrPort, error) {
	f.asked++
	for ctx.Err() == nil {
		_, err := fmt.Fprintln(f, f.asked)
		err = errors.Join(err, f.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
		for err == nil {
			var line string
			line, err = f.answers.ReadString('\n')
			if seen, ok := strings.CutPrefix(line, fmt.Sprint(f.asked, " ")); ok && err == nil {
				return netip.ParseAddrPort(strings.TrimSpace(seen))
			}
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return netip.AddrPort{}, err
		}
	}
	return netip.AddrPort{}, fmt.Errorf("no answer to %v: %w", f.LocalAddr(), ctx.Err())
}

// Intact returns nil if the server answers, and sees the flow as it did first.
func (f *Flow) Intact(ctx context.Context) error {
	seen, err := f.Ask(ctx)
	if err == nil && seen != f.Public {
		err = fmt.Errorf("the %s flow from %v was seen as %v, and now as %v", f.LocalAddr().Network(), f.LocalAddr(), f.Public, seen)
	}
	return err
}
