package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The lab's internet uses only the documentation ranges of RFC 5737.
var (
	// Server answers echoes and HTTP. It has no route to the mesh's addresses.
	Server = netip.MustParseAddr("203.0.113.1")

	provider = netip.MustParsePrefix("198.51.100.1/24") // the uplinks' router
)

const (
	maxGateways    = 253
	providerBridge = "isp"
	endlessBlock   = 256 << 10
)

func (l *Lab) addInternet() (err error) {
	if l.Internet, err = l.newHost("internet"); err != nil {
		return err
	}
	var listener net.Listener
	err = l.Internet.Do(func() error {
		listener, err = net.Listen("tcp", ":80")
		return errors.Join(err, addBridge(providerBridge, mac(providerMAC, 0)),
			addAddress(providerBridge, provider.Addr(), provider.Bits()), addAddress("lo", Server, 32), addAddress("lo", Server6, 128),
			// The kernel takes a moment to let a socket bind to a new IPv6 address.
			os.WriteFile("/proc/sys/net/ipv6/ip_nonlocal_bind", []byte("1"), 0), l.serveFlows(Server), l.serveFlows(Server6))
	})
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", serveAddress)
	mux.HandleFunc("GET /bytes/{n}", serveBytes)
	mux.HandleFunc("GET /endless", serveEndless)
	l.server = &http.Server{Handler: mux, ReadHeaderTimeout: time.Minute}
	go func() { _ = l.server.Serve(listener) }() // until Close
	return nil
}

func (l *Lab) addUplink(n *Node) error {
	address := provider.Addr().As4()
	address[3] += byte(1 + slices.Index(l.Topology.Gateways(), n.Index))
	n.Public = netip.AddrFrom4(address)
	if err := Cable(n.Host, Uplink, l.Internet, port(n.Index)); err != nil {
		return err
	}
	return l.Internet.Do(func() error { return addPort(providerBridge, port(n.Index)) })
}

// SetCongestionControl chooses the algorithm for the server's new connections.
// Until then it is the machine's default.
func (l *Lab) SetCongestionControl(name string) error {
	_, err := l.Internet.Run("ip", "route", "replace", provider.Masked().String(), "dev", providerBridge, "congctl", name)
	return err
}

func serveAddress(w http.ResponseWriter, r *http.Request) {
	address, _, _ := net.SplitHostPort(r.RemoteAddr)
	fmt.Fprintln(w, address)
}

func serveBytes(w http.ResponseWriter, r *http.Request) {
	n, err := strconv.ParseInt(r.PathValue("n"), 10, 64)
	if err != nil || n < 0 {
		http.Error(w, "want /bytes/NUMBER", http.StatusBadRequest)
		return
	}
	w.Header().Set("Content-Length", strconv.FormatInt(n, 10))
	_, _ = io.CopyN(w, content(), n) // a client may hang up
}

// serveEndless repeats a block that starts with the caller's address.
func serveEndless(w http.ResponseWriter, r *http.Request) {
	block := make([]byte, endlessBlock)
	copy(block, r.RemoteAddr)
	w.Header().Set("Transfer-Encoding", "identity")
	for _, err := w.Write(block); err == nil; {
		_, err = w.Write(block)
	}
}

// DownloadUntil downloads until ctx ends, and spends no time on checking. It
// returns how much arrived, and the address that the server saw.
func (h *Host) DownloadUntil(ctx context.Context) (size int64, public netip.Addr) {
	var s sink
	_, _ = h.get(ctx, "/endless", &s) // it never ends well
	text, _, _ := strings.Cut(string(s.start), "\x00")
	seen, _ := netip.ParseAddrPort(text)
	return s.size, seen.Addr()
}

// sink counts what it reads, and keeps the start.
type sink struct {
	io.Writer // never called
	size      int64
	start     []byte
}

func (s *sink) ReadFrom(r io.Reader) (int64, error) {
	for block := make([]byte, endlessBlock); ; {
		n, err := r.Read(block)
		if s.size += int64(n); len(s.start) < 64 {
			s.start = append(s.start, block[:min(n, 64)]...)
		}
		if err != nil {
			return s.size, err
		}
	}
}

// content is the same for every download, so that the receiver can check it.
func content() io.Reader { return rand.NewChaCha8([32]byte{}) }

// PublicAddress returns the address from which the server sees the host call.
func (h *Host) PublicAddress(ctx context.Context) (netip.Addr, error) {
	var body strings.Builder
	if _, err := h.get(ctx, "/", &body); err != nil {
		return netip.Addr{}, err
	}
	return netip.ParseAddr(strings.TrimSpace(body.String()))
}

// Download fetches and checks size bytes from the server. It returns how many
// arrived, also if ctx ended first.
func (h *Host) Download(ctx context.Context, size int64) (int64, error) {
	return h.get(ctx, "/bytes/"+strconv.FormatInt(size, 10), verifier{content()})
}

type verifier struct{ want io.Reader }

func (v verifier) Write(got []byte) (int, error) {
	want := make([]byte, len(got))
	if _, err := io.ReadFull(v.want, want); err != nil || string(got) != string(want) {
		return 0, errors.New("the download is corrupt")
	}
	return len(got), nil
}

func (h *Host) get(ctx context.Context, path string, w io.Writer) (int64, error) {
	dial := func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = h.Do(func() error {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+Server.String()+path, nil)
	if err != nil {
		return 0, err
	}
	response, err := (&http.Transport{DialContext: dial, DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return 0, fmt.Errorf("%s: %w", h.Name, err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return 0, fmt.Errorf("%s: %s: %s", h.Name, path, response.Status)
	}
	return io.Copy(w, response.Body)
}
