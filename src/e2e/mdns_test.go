package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

// avahi sets a responder up with no file of the machine's.
const avahi = `mount -t tmpfs none /etc/avahi; mkdir /etc/avahi/services
avahi="avahi-daemon --no-drop-root --no-chroot --no-rlimits -f $0.conf"
printf '[publish]\npublish-workstation=no\n[server]\n' >$0.conf
`

const printerService = `<service-group><name>Laser 2.0</name><service><type>_ipp._tcp</type><port>631</port></service></service-group>`

// oneShot asks for a host's address as a plain resolver does.
func oneShot(conn net.PacketConn, host string) error {
	query := fmt.Appendf(nil, "\x00\x07\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00%c%s\x05local\x00\x00\x01\x00\x01", len(host), host)
	_, err := conn.WriteTo(query, net.UDPAddrFromAddrPort(netip.MustParseAddrPort("224.0.0.251:5353")))
	return err
}

func (w *world) socket(h *lab.Host) (conn net.PacketConn) {
	w.Helper()
	w.check(h.Do(func() (err error) {
		conn, err = net.ListenPacket("udp4", ":0")
		return err
	}))
	w.Cleanup(func() { conn.Close() })
	return conn
}

func TestPrinterThreeHopsAwayIsFoundOnce(t *testing.T) {
	needUsers(t)
	w := online(t, topology.Line(4))
	near, far := w.lab.Nodes[0], w.lab.Nodes[3]
	phone, flooder, printer := w.client(near), w.client(far), w.plug(far)
	address, err := printer.Lease(w.ctx)
	w.check(err)
	w.program(printer.Host, "avahi", avahi+
		"echo '"+printerService+"' >/etc/avahi/services/ipp.service; printf 'host-name=printer\nenable-dbus=no\n' >>$0.conf; exec $avahi")
	browser := w.program(phone.Host, "avahi", avahi+`echo host-name=phone >>$0.conf
		exec unshare --pid --kill-child dbus-run-session sh -c "export DBUS_SYSTEM_BUS_ADDRESS=\$DBUS_SESSION_BUS_ADDRESS
			$avahi & until avahi-browse --parsable --resolve _ipp._tcp; do sleep 0.1; done"`)
	const service = `;eth0;IPv4;Laser\0322\.0;`
	if resolved := browser.expect("=" + service)[0]; !strings.Contains(resolved, ";printer.local;") || strings.Contains(resolved, "fe80") {
		t.Errorf("the printer is at %s", resolved)
	}

	// The printer has announced itself, and tells a new daemon nothing unasked.
	w.check(errors.Join(far.Stop(syscall.SIGKILL), far.Start()))
	resolver := w.socket(phone.Host)
	w.await(func() error {
		answer := make([]byte, 512)
		w.check(errors.Join(oneShot(resolver, "printer"), resolver.SetReadDeadline(time.Now().Add(time.Second))))
		if n, _, err := resolver.ReadFrom(answer); !bytes.HasSuffix(answer[:n], address.AsSlice()) {
			return fmt.Errorf("printer.local is %q: %w", answer[:n], err)
		}
		return nil
	})

	flood, start := w.socket(flooder.Host), time.Now()
	before, err := far.Sent(lab.Backbone)
	w.check(err)
	for i := range 2000 {
		w.check(oneShot(flood, fmt.Sprint("host", i)))
		time.Sleep(time.Millisecond / 2)
	}
	after, err := far.Sent(lab.Backbone)
	if limit := 8000 * (1 + time.Since(start).Seconds()); err != nil || float64(after-before) > limit {
		t.Errorf("a flood put %d bytes on the backbone, and %.0f are allowed (%v)", after-before, limit, err)
	}

	if found := browser.expect("+" + service); len(found) != 1 {
		t.Errorf("found %q", found)
	}
}
