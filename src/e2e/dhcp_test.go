package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

// eventScript stands in for dhclient's and dhcpcd's own, which would rewrite the
// machine's files. It prints to the program's log.
const eventScript = `#!/bin/sh
[ -z "$new_ip6_address" ] || ip address replace $new_ip6_address/128 dev eth0
echo "event $reason" $new_ip_address $new_ip6_address $new_dhcp6_ia_na1_ia_addr1 $new_dhcp6_name_servers >>"$0.log"
`

// A program runs in a host, with a /run and a /var/lib of its own. $0 is a copy
// of eventScript, and the stem of its files.
type program struct {
	*lab.Process
	w    *world
	stem string
}

func (w *world) program(h *lab.Host, name, command string) program {
	w.Helper()
	stem := filepath.Join(w.lab.Dir, h.Name+"-"+name)
	_, err := h.Feed(eventScript, "install", "/dev/stdin", stem)
	w.check(err)
	const private = `cd "${0%/*}"; mount -t tmpfs none /run; mount -t tmpfs none /var/lib; mkdir -p "${0%/*}"; mount --no-canonicalize --bind . "${0%/*}"; `
	p, err := w.lab.Spawn(h, stem+".log", "sh", "-ec", private+command, stem)
	w.check(err)
	return program{p, w, stem}
}

// expect waits for a line that starts with a text, and returns all such lines.
func (p program) expect(start string) (lines []string) {
	p.w.Helper()
	p.w.await(func() error {
		log, err := os.ReadFile(p.stem + ".log")
		whole := log[:bytes.LastIndexByte(log, '\n')+1] // a line may be written in pieces
		if lines = slices.DeleteFunc(strings.Split(string(whole), "\n"), func(l string) bool { return !strings.HasPrefix(l, start) }); len(lines) == 0 {
			return errors.Join(err, fmt.Errorf("no %q in %s:\n%s", start, p.stem, log))
		}
		return nil
	})
	return lines
}

// needUsers is for programs that change to a user of their own.
func needUsers(t *testing.T) {
	t.Helper()
	if users, _ := os.ReadFile("/proc/self/uid_map"); strings.HasSuffix(string(users), " 1\n") {
		t.Skip("this takes root")
	}
}

func (w *world) dhclient6(c *lab.Client, options string) program {
	w.Helper()
	return w.program(c.Host, "dhclient", `until ip -6 address show dev eth0 -tentative | grep -q fe80; do sleep 0.1; done
		echo 'send fqdn.fqdn "laptop";' >$0.conf; touch $0.leases
		exec dhclient -6 -d -sf $0 -cf $0.conf -lf $0.leases --no-pid eth0 `+options)
}

func (w *world) plug(n *lab.Node) *lab.Client {
	w.Helper()
	c, err := w.lab.AddClient(n)
	w.check(err)
	return c
}

func (w *world) macOf(c *lab.Client) string {
	w.Helper()
	return strings.Fields(w.run(c.Host, "ip -brief link show eth0"))[2]
}

type clientLine struct {
	Name, MAC, Node string
	Addresses       []netip.Addr
	LeaseSeconds    int                    `json:"lease_seconds"`
	LastMove        *struct{ From string } `json:"last_move"`
}

// awaitListed asks the manager for the whole mesh's clients.
func (w *world) awaitListed(c *lab.Client, wanted func(clientLine) bool) {
	w.Helper()
	mac := w.macOf(c)
	w.await(func() error {
		var v struct{ Clients []clientLine }
		out, err := w.lab.Manager().Meshcluster("clients", "--all", "--json")
		if err = errors.Join(err, json.Unmarshal([]byte(out), &v)); err != nil {
			return err
		}
		if !slices.ContainsFunc(v.Clients, func(l clientLine) bool { return l.MAC == mac && l.Node == c.Node.Name && wanted(l) }) {
			return fmt.Errorf("%s is not as wanted in %s", mac, out)
		}
		return nil
	})
}

func (w *world) awaitSettings(version int, nodes ...*lab.Node) {
	w.Helper()
	w.await(func() error {
		for _, n := range nodes {
			if !strings.Contains(w.log(n), fmt.Sprintf("new mesh settings (version %d,", version)) {
				return fmt.Errorf("%s lacks version %d of the settings", n.Name, version)
			}
		}
		return nil
	})
}

const clientPrefix6 = "config mesh\noption client_prefix6 2001:db8:5::/64\n"

func TestStaticLeasesAndDHCPv6AtAnyNode(t *testing.T) {
	w := newWorld(t, topology.Line(3))
	n := w.lab.Nodes
	printer, laptop := w.plug(n[2]), w.plug(n[1])
	settings := clientPrefix6 + "list dns 2001:db8::53\n"
	for i := range 400 {
		settings += fmt.Sprintf("config host\noption mac 06:00:00:00:%02x:%02x\noption ip6 ::1:%x\n", i>>8, i&0xff, i)
	}
	w.check(n[0].Configure(settings + "config host\noption name printer\noption ip 10.212.0.10\noption ip6 ::10\noption mac " + w.macOf(printer)))
	w.start()
	w.awaitSettings(1, n[1:]...)

	printer6, laptop6 := w.dhclient6(printer, ""), w.dhclient6(laptop, "")
	if address, err := printer.Lease(w.ctx); address.String() != "10.212.0.10" {
		t.Errorf("the printer has %v (%v)", address, err)
	}
	printer6.expect("event BOUND6 2001:db8:5::10 2001:db8::53")
	w.awaitListed(printer, func(l clientLine) bool { return l.Name == "printer" })
	address := netip.MustParseAddr(strings.Fields(laptop6.expect("event BOUND6 2001:db8:5:0:1:")[0])[2])
	has := func(l clientLine) bool { return slices.Contains(l.Addresses, address) }

	// With a lease on file, dhclient asks whether it is still on the same link.
	w.check(errors.Join(laptop6.Stop(syscall.SIGKILL), laptop.Move(n[2])))
	laptop6 = w.dhclient6(laptop, "")
	laptop6.expect("message status code Success")
	w.check(laptop.AwaitEcho(w.ctx, netip.MustParseAddr("2001:db8:5::10")))
	w.awaitListed(laptop, func(l clientLine) bool {
		return has(l) && l.Name == "laptop" && l.LastMove != nil && l.LastMove.From == "n1"
	})

	w.check(laptop6.Stop(syscall.SIGKILL))
	w.run(laptop.Host, fmt.Sprintf("ip address del %v/128 dev eth0", address))
	w.dhclient6(laptop, "-r").expect("event RELEASE6")
	w.awaitListed(laptop, func(l clientLine) bool { return !has(l) })
}

func TestDhcpcdRenewsAtARebootedNode(t *testing.T) {
	needUsers(t)
	w := online(t, topology.Line(2))
	edge := w.lab.Nodes[1]
	c := w.plug(edge)
	dhcpcd := w.program(c.Host, "dhcpcd", "mkdir /var/lib/dhcpcd; printf 'ia_na\nnoipv6rs\nnolink\n' >$0.conf; exec dhcpcd -B -A -f $0.conf -c $0 --nodelay eth0")
	address4, address6 := strings.Fields(dhcpcd.expect("event BOUND ")[0])[2], strings.Fields(dhcpcd.expect("event BOUND6 ")[0])[2]

	w.check(errors.Join(edge.Reboot(), edge.Start()))
	w.check(lab.AwaitOnline(w.ctx, edge))
	w.check(dhcpcd.Signal(syscall.SIGUSR1))
	dhcpcd.expect("event RENEW " + address4)
	dhcpcd.expect("event RENEW6 " + address6)
	w.awaitListed(c, func(l clientLine) bool { return l.LeaseSeconds > 0 && len(l.Addresses) >= 2 })
	w.browse(c.Host, w.lab.Nodes[0])
}

func TestRelayToDnsmasq(t *testing.T) {
	w := newWorld(t, topology.Line(3))
	n := w.lab.Nodes
	gateway, middle, edge := n[0], n[1], n[2]
	const announce = "list announce '192.168.5.0/24 2001:db8:6::/64'"
	gateway.UplinkOptions = announce
	w.check(errors.Join(gateway.Configure(clientPrefix6), lab.Cable(gateway.Host, "home", w.lab.Internet, "home")))
	w.start()

	// With an address by SLAAC as well, dnsmasq would answer from that one.
	onPort := w.plug(middle)
	w.check(onPort.Do(func() error { return os.WriteFile("/proc/sys/net/ipv6/conf/eth0/autoconf", []byte("0"), 0) }))
	w.run(onPort.Host, "ip -6 address flush dev eth0 scope global")
	for _, a := range []struct {
		host             *lab.Host
		device, prefixes string
	}{
		{gateway.Host, "home", "192.168.5.1/24 2001:db8:6::1/64"},
		{w.lab.Internet, "home", "192.168.5.2/24 2001:db8:6::2/64"},
		{onPort.Host, "eth0", "10.212.0.2/16 2001:db8:5::2/64"},
	} {
		for p := range strings.FieldsSeq(a.prefixes) {
			w.check(a.host.AddAddress(a.device, netip.MustParsePrefix(p)))
		}
	}
	w.run(onPort.Host, "ip route add default via 10.212.0.1")
	w.run(onPort.Host, "ip -6 route replace default via fe80::1 dev eth0")
	own := w.status(middle)
	w.check(errors.Join(onPort.AwaitEcho(w.ctx, own.IPv4), onPort.AwaitEcho(w.ctx, own.IPv6)))

	for i, server := range []struct {
		host              *lab.Host
		device, addresses string
	}{
		{w.lab.Internet, "home", "192.168.5.2 2001:db8:6::2"},
		{onPort.Host, "eth0", "10.212.0.2 2001:db8:5::2"},
		{middle.Host, "'mct*'", fmt.Sprint(own.IPv4, own.IPv6)},
	} {
		c := w.plug(edge)
		want4, want6 := fmt.Sprint("10.212.7.", 10+i), fmt.Sprint("2001:db8:5::7:", 10+i)
		dnsmasq := w.program(server.host, "dnsmasq", fmt.Sprintf("exec dnsmasq --no-daemon --conf-file=/dev/null --port=0 --leasefile-ro --no-ping "+
			"--bind-dynamic --interface=%s --dhcp-range=10.212.7.1,10.212.7.99,255.255.0.0,9m --dhcp-range=2001:db8:5::7:1,2001:db8:5::7:99,64,9m "+
			"--dhcp-host=%s,%s,[%s]", server.device, w.macOf(c), want4, want6))
		dnsmasq.expect("dnsmasq: started")
		w.reconfigure(gateway, announce, clientPrefix6+"list dhcp_server '"+server.addresses+"'")
		w.awaitSettings(2+i, n...)

		dhclient := w.dhclient6(c, "")
		if address, err := c.Lease(w.ctx); address.String() != want4 {
			dnsmasq.expect("dnsmasq-dhcp: DHCPACK")
			t.Fatalf("the server at %s gave %v (%v)", server.addresses, address, err)
		}
		dhclient.expect("event BOUND6 " + want6)
		w.awaitListed(c, func(l clientLine) bool {
			return l.LeaseSeconds > 0 && l.LeaseSeconds <= 9*60 && slices.Contains(l.Addresses, netip.MustParseAddr(want6))
		})
		w.check(c.AwaitEcho(w.ctx, lab.Server))
		w.check(errors.Join(dhclient.Stop(syscall.SIGKILL), dnsmasq.Stop(syscall.SIGKILL)))
	}
}
