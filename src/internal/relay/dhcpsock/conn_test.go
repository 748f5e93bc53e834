package dhcpsock

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/dhcp4"
	"meshcluster/internal/relay/lease"
)

const (
	insideVariable = "DHCPSOCK_TEST_INSIDE"
	patience       = time.Minute
	// address is the first choice of the client's MAC.
	clientMAC, address = "02:00:00:00:00:01", "10.212.180.192"
)

// isolated runs the test again in namespaces of its own, where no client can
// touch this machine's files or name, and whose processes all end with it.
func isolated(t *testing.T, programs ...string) bool {
	t.Helper()
	if os.Getenv(insideVariable) != "" {
		return true
	}
	t.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	for _, program := range append(programs, "ip", "unshare") {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip(err)
		}
	}
	unshare := []string{"--net", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc", "--propagation=private"}
	if os.Geteuid() != 0 {
		unshare = append(unshare, "--map-root-user")
	}
	if out, err := exec.Command("unshare", append(unshare, "true")...).CombinedOutput(); err != nil {
		t.Skipf("no namespaces: %v: %s", err, out)
	}
	again := exec.Command("unshare", append(unshare, os.Args[0], "-test.run=^"+t.Name()+"$")...)
	again.Env = append(os.Environ(), insideVariable+"=1")
	if out, err := again.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
	return false
}

// bridge has the router's address, and a client's namespace on it.
type bridge struct {
	t              *testing.T
	script, events string
	stop           func()
}

func newBridge(t *testing.T) *bridge {
	l := &bridge{t: t, script: filepath.Join(t.TempDir(), "script"), events: filepath.Join(t.TempDir(), "events")}
	l.shell(`
		for dir in /run /var/lib; do mount -t tmpfs none $dir; done
		mkdir /var/lib/dhcp /var/lib/dhcpcd
		ip netns add client
		ip link add br0 type bridge
		ip link add port type veth peer name eth0 address ` + clientMAC + ` netns client
		ip link set port master br0 up
		ip address add 10.212.0.1/16 dev br0
		ip link set br0 up
		ip -n client link set eth0 up`)
	// The names are udhcpc's, and then those of dhclient and dhcpcd.
	script := fmt.Sprintf(`#!/bin/sh
		addr=$ip$new_ip_address
		[ -z "$addr" ] || ip address replace "$addr/16" dev eth0
		echo "${reason:-$1} $addr via $router$new_routers dns $dns$new_domain_name_servers mtu $mtu$new_interface_mtu" >>%s
		`, l.events)
	if err := os.WriteFile(l.script, []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	return l
}

func (l *bridge) shell(script string) {
	l.t.Helper()
	if out, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
		l.t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

func (l *bridge) start(command string) *os.Process {
	cmd := exec.Command("sh", "-c", "exec "+command)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	if err := cmd.Start(); err != nil {
		l.t.Fatal(err)
	}
	return cmd.Process
}

func (l *bridge) await(path, text string) {
	l.t.Helper()
	for end := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		got, _ := os.ReadFile(path)
		if strings.Contains(string(got), text) {
			return
		}
		if time.Now().After(end) {
			l.t.Fatalf("no %q in:\n%s", text, got)
		}
	}
}

func (l *bridge) awaitLease(event string) {
	l.t.Helper()
	l.await(l.events, event+" "+address+" via 10.212.0.1 dns 9.9.9.9 1.1.1.1 mtu 1400")
}

// journal is a Registrar that writes withdrawals among the client's events.
type journal struct {
	*os.File
	mac  mesh.MAC // of the last claim
	addr netip.Addr
}

func (j *journal) Claim(_ time.Time, mac mesh.MAC, addr netip.Addr, _, _ string) {
	j.mac, j.addr = mac, addr
}
func (j *journal) Withdraw(_ time.Time, mac mesh.MAC, _ netip.Addr) {
	fmt.Fprintln(j, "withdrawn", mac)
}

// reboot replaces the server with one that knows no lease.
func (l *bridge) reboot() {
	if l.stop != nil {
		l.stop()
	}
	conn, err := Listen("br0")
	if err != nil {
		l.t.Fatal(err)
	}
	file, err := os.OpenFile(l.events, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		l.t.Fatal(err)
	}
	j := &journal{File: file}
	server := dhcp4.Server{Book: lease.NewBook(mesh.IPv4, mesh.DefaultSettings(), j, slog.Default()), Send: func(r lan.Datagram) {
		if err := conn.Write(r); err != nil {
			l.t.Log(err)
		}
	}}
	done := make(chan struct{})
	go func() {
		for {
			d, err := conn.Read()
			if err != nil {
				close(done)
				return
			}
			if err := server.Receive(time.Now(), d, 1400); err != nil {
				l.t.Error(err)
			}
			server.Book.Confirm(time.Now(), j.mac, j.addr)
		}
	}()
	l.stop = func() {
		err := conn.Close()
		<-done
		if err := errors.Join(err, file.Close()); err != nil {
			l.t.Error(err)
		}
	}
}

func (l *bridge) signal(p *os.Process, s syscall.Signal) {
	if err := p.Signal(s); err != nil {
		l.t.Fatal(err)
	}
}

// dnsmasq is given two devices, so it binds to neither and holds 0.0.0.0:67.
func (l *bridge) dnsmasq(options string) {
	l.start("dnsmasq --no-daemon --conf-file=/dev/null --port=0 --leasefile-ro --interface=lan0,lan1 --dhcp-range=192.0.2.10,192.0.2.20 " + options)
	l.await("/proc/net/udp", " 00000000:0043 ")
}

func TestServerThatDoesNotShareIsNamed(t *testing.T) {
	if !isolated(t, "dnsmasq") {
		return
	}
	newBridge(t).dnsmasq("")
	if _, err := Listen("br0"); !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), "--bind-dynamic") {
		t.Errorf("got %v", err)
	}
}

func TestUdhcpcBesideDnsmasq(t *testing.T) {
	if !isolated(t, "busybox", "dnsmasq") {
		return
	}
	l := newBridge(t)
	l.dnsmasq("--bind-dynamic")
	l.reboot()
	client := l.start("ip netns exec client busybox udhcpc -f -i eth0 -O mtu -s " + l.script)
	l.awaitLease("bound")
	l.reboot()
	l.signal(client, syscall.SIGUSR1)
	l.awaitLease("renew")
	l.signal(client, syscall.SIGUSR2)
	l.await(l.events, "withdrawn "+clientMAC)
}

func TestDhclient(t *testing.T) {
	if !isolated(t, "dhclient") {
		return
	}
	l := newBridge(t)
	l.reboot()
	l.shell("echo 'request subnet-mask, routers, domain-name-servers, interface-mtu;' >/run/dhclient.conf")
	dhclient := "ip netns exec client dhclient -d -4 eth0 -cf /run/dhclient.conf -lf /run/leases --no-pid -sf " + l.script
	client := l.start(dhclient)
	l.awaitLease("BOUND")
	l.await("/run/leases", "expire")
	l.signal(client, syscall.SIGKILL)
	l.reboot()
	client = l.start(dhclient)
	l.awaitLease("REBOOT")
	l.signal(client, syscall.SIGKILL)
	l.shell(dhclient + " -r")
	l.await(l.events, "withdrawn "+clientMAC)
}

func TestDhcpcd(t *testing.T) {
	if os.Getenv(insideVariable) == "" && os.Geteuid() != 0 {
		t.Skip("dhcpcd changes to a user of its own, which takes root")
	}
	if !isolated(t, "dhcpcd") {
		return
	}
	l := newBridge(t)
	l.reboot()
	dhcpcd := "ip netns exec client dhcpcd -4 -f /dev/null "
	l.start(dhcpcd + "-B --nodelay --noarp -o domain_name_servers,interface_mtu -c " + l.script + " eth0")
	l.awaitLease("BOUND")
	l.reboot()
	l.shell(dhcpcd + "--renew eth0")
	l.awaitLease("RENEW")
	l.start(dhcpcd + "--release eth0")
	l.await(l.events, "withdrawn "+clientMAC)
}

func TestMissingDeviceIsNamed(t *testing.T) {
	if _, err := Listen("no-such-device"); err == nil || !strings.Contains(err.Error(), "no-such-device") {
		t.Errorf("got %v", err)
	}
}
