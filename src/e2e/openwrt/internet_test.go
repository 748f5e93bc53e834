//go:build openwrt

package openwrt

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"testing"
	"time"
)

const (
	// The server is in RFC 2544's range, because dnsmasq's rebind protection
	// drops answers from the documentation ranges.
	server     = "198.18.0.1"
	serverName = "server.example.org"
	provider   = "198.51.100.1"

	internet host = "internet"
)

// startInternet gives leases, resolves one name, serves the feeds, and echoes on
// TCP 7 and on NTP's port. It has no route to the mesh.
func startInternet(t *testing.T) {
	newHost(t, string(internet))
	for _, args := range []string{"link add isp up type bridge", "address add " + provider + "/24 dev isp", "address add " + server + " dev lo"} {
		ip(t, "-n internet "+args)
	}
	must(t, os.WriteFile("/run/lease", []byte(leaseScript), 0o700))
	must(t, internet.command("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--leasefile-ro", "--no-ping",
		"--dhcp-range=198.51.100.10,198.51.100.99", "--local=/#/", "--host-record="+serverName+","+server).Start())

	web, err := internet.listen(":80")
	must(t, err)
	go func() { _ = http.Serve(web, http.FileServer(http.Dir(*feeds))) }()

	echo, err := internet.listen(":7")
	must(t, err)
	go serveEcho(echo)

	var ntp net.PacketConn
	must(t, internet.do(func() (err error) {
		ntp, err = net.ListenPacket("udp4", server+":123")
		return err
	}))
	go func() {
		packet := make([]byte, 1500)
		for n, from, err := ntp.ReadFrom(packet); err == nil; n, from, err = ntp.ReadFrom(packet) {
			_, _ = ntp.WriteTo(packet[:n], from)
		}
	}()
}

func serveEcho(l net.Listener) {
	for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
		go func() {
			defer conn.Close()
			_, _ = io.Copy(conn, conn)
		}()
	}
}

func echoOnce(conn net.Conn, size int, limit time.Duration) error {
	sent, got := bytes.Repeat([]byte{byte(time.Now().UnixNano())}, size), make([]byte, size)
	_ = conn.SetDeadline(time.Now().Add(limit))
	if _, err := conn.Write(sent); err != nil {
		return err
	}
	if _, err := io.ReadFull(conn, got); err != nil {
		return err
	}
	if !bytes.Equal(got, sent) {
		return fmt.Errorf("the echo from %s is corrupt", conn.RemoteAddr())
	}
	return nil
}

func (h host) echo(network, port string, size int) error {
	conn, err := h.dial(network, server+":"+port)
	if err == nil {
		defer conn.Close()
		err = echoOnce(conn, size, 3*time.Second)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", h, err)
	}
	return nil
}

// online needs packets of full size to pass both ways.
func (h host) online() error { return h.echo("tcp", "7", 32<<10) }

// underTraffic fails unless one busy TCP connection of each host outlives change.
func underTraffic(t *testing.T, hosts []host, change func()) {
	t.Helper()
	var over atomic.Bool
	defer over.Store(true)
	results := make(chan error, len(hosts))
	for _, h := range hosts {
		conn, err := h.dial("tcp", server+":7")
		must(t, err)
		go func() {
			defer conn.Close()
			for last := false; !last; time.Sleep(10 * time.Millisecond) {
				last = over.Load()
				if err := echoOnce(conn, 16<<10, patience); err != nil {
					results <- fmt.Errorf("%s lost its connection: %w", h, err)
					return
				}
			}
			results <- nil
		}()
	}
	change()
	over.Store(true)
	for range hosts {
		must(t, <-results)
	}
}
