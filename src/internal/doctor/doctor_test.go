package doctor

import (
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"meshcluster/internal/control"
	"meshcluster/internal/nstest"
	"meshcluster/internal/relay/dhcpsock"
	"meshcluster/internal/setup"
	"meshcluster/internal/socket"
	"meshcluster/internal/version"
	"meshcluster/internal/view"
)

func TestMain(m *testing.M) { nstest.Main(m) }

const healthyConfig = "config backbone\n option device mesh0\nconfig access\n option device lan0\n" +
	"config uplink\n option device wan0\n list probe 203.0.113.1\n"

// A patient is a manager with nothing wrong, until a test harms it.
type patient struct {
	*testing.T
	root   setup.Root
	ns     *nstest.Namespace
	status *view.Status
}

func newPatient(t *testing.T) *patient {
	p := &patient{t, setup.Root(t.TempDir()), nstest.New(t), &view.Status{Version: version.Number, State: view.Member, Online: true}}
	outside := nstest.New(t)
	for _, name := range []string{"mesh0", "lan0", "wan0"} {
		nstest.Connect(t, p.ns, name, outside, name)
	}
	p.change("mesh0", func(l netlink.Link) error { return netlink.LinkSetMTU(l, roomyMTU) })
	p.write("etc/config/meshcluster", healthyConfig)
	_, err := p.root.Create()
	p.must(err)
	return p
}

func (p *patient) must(err error) {
	p.Helper()
	if err != nil {
		p.Fatal(err)
	}
}

func (p *patient) write(path, text string) {
	p.must(os.MkdirAll(filepath.Dir(p.root.Path(path)), 0o755))
	p.must(os.WriteFile(p.root.Path(path), []byte(text), 0o600))
}

func (p *patient) change(device string, change func(netlink.Link) error) {
	p.must(p.ns.Do(func() error {
		link, err := netlink.LinkByName(device)
		if err != nil {
			return err
		}
		return change(link)
	}))
}

func (p *patient) hold(open func() (io.Closer, error)) {
	p.must(p.ns.Do(func() error {
		c, err := open()
		if err == nil {
			p.Cleanup(func() { c.Close() })
		}
		return err
	}))
}

func (p *patient) holdPort(port int) {
	p.hold(func() (io.Closer, error) { return net.ListenUDP("udp", &net.UDPAddr{Port: port}) })
}

func (p *patient) onOpenWrt(wireless, wpad string) {
	p.write("etc/openwrt_release", "")
	p.write("etc/config/wireless", wireless)
	p.write("usr/lib/opkg/status", "Package: wpad-openssl\nStatus: install ok not-installed\n\nPackage: "+wpad+"\nStatus: install user installed\n")
}

func (p *patient) examine() (r Report) {
	p.must(p.ns.Do(func() error {
		r = Examine(p.root, p.status)
		return nil
	}))
	return r
}

func TestHealthyNodeHasNoFindings(t *testing.T) {
	p := newPatient(t)
	// The daemon's own sockets are no conflict.
	p.hold(func() (io.Closer, error) { return control.Lock(p.root.RunDir()) })
	p.hold(func() (io.Closer, error) { return dhcpsock.Listen("lan0") })
	p.change("mesh0", func(l netlink.Link) error {
		c, err := socket.ListenControl("mesh0", l.Attrs().Index)
		if err == nil {
			t.Cleanup(func() { c.Close() })
		}
		return err
	})
	if r := p.examine(); !r.Healthy || len(r.Findings) != 0 {
		t.Errorf("%+v", r)
	}
}

func TestFindings(t *testing.T) {
	const radio, sae = "config wifi-device radio0\n", "config wifi-iface roof\n option mode mesh\n option encryption sae\n"
	mtu := func(mtu int) func(*patient) {
		return func(p *patient) { p.change("mesh0", func(l netlink.Link) error { return netlink.LinkSetMTU(l, mtu) }) }
	}
	kill := "kill " + strconv.Itoa(os.Getpid())
	for _, c := range []struct {
		harm func(*patient)
		want Finding // Problem and Remedy are parts of the real ones
	}{
		{func(p *patient) { p.write("etc/config/meshcluster", "config bakbone\n") }, Finding{"config", Fault, "bakbone", "vi "}},
		{func(p *patient) { p.write("etc/meshcluster/state.json", "{") }, Finding{"identity", Fault, "damaged", "meshcluster leave"}},
		{func(p *patient) { p.must(p.root.Leave(false)) }, Finding{"membership", Warning, "no mesh", "meshcluster create"}},
		{func(p *patient) { p.status = nil }, Finding{"daemon", Fault, "not running", "meshcluster run"}},
		{func(p *patient) { p.status.Online = false }, Finding{"gateway", Warning, "no gateway", "meshcluster"}},
		{func(p *patient) { p.status.Devices = []view.Device{{Name: "wan0", Role: "uplink", State: "dead"}} },
			Finding{"gateway", Warning, "wan0", "ping -c 3 -I wan0 203.0.113.1"}},
		{func(p *patient) { p.change("lan0", netlink.LinkDel) }, Finding{"devices", Fault, "lan0 does not exist", "ip link"}},
		{func(p *patient) { p.change("mesh0", netlink.LinkSetDown) }, Finding{"devices", Warning, "is down", "ip link set dev mesh0 up"}},
		{mtu(1319), Finding{"mtu", Fault, "1319", "ip link set dev mesh0 mtu 1500"}},
		{mtu(1320), Finding{"mtu", Note, "clients get 1280", "mtu 1560"}},
		{mtu(1539), Finding{"mtu", Note, "clients get 1499", "mtu 1560"}},
		{func(p *patient) { p.holdPort(269) }, Finding{"ports", Fault, "port 269, for routing, is in use by exe (process", kill}},
		{func(p *patient) { p.holdPort(67) }, Finding{"ports", Fault, "port 67", kill}},
		{func(p *patient) {
			if !lacksLinkKind("ip6tnl") {
				p.Skip("this kernel needs no VXLAN")
			}
			p.holdPort(vxlanPort)
		}, Finding{"ports", Fault, "port 4790", kill}},
		{func(p *patient) {
			address, _ := netlink.ParseAddr("10.0.0.2/8")
			p.change("wan0", func(l netlink.Link) error { return netlink.AddrAdd(l, address) })
		}, Finding{"ranges", Fault, "10.0.0.0/8, which overlaps the mesh's client_range", "on the manager"}},
		{func(p *patient) { p.onOpenWrt(radio, "wpad") }, Finding{"roles", Fault, "cannot run", "opkg install meshcluster-router"}},
		{func(p *patient) { p.onOpenWrt(radio, "wpad") }, Finding{"wpad", Warning, "has wpad", "opkg install wpad-mesh-mbedtls"}},
		{func(p *patient) { p.onOpenWrt(radio+sae, "wpad-basic-wolfssl") },
			Finding{"wpad", Fault, "roof", "opkg update && opkg remove wpad-basic-wolfssl && opkg install wpad-mesh-wolfssl"}},
		{func(p *patient) {
			p.onOpenWrt("", "wpad")
			p.write("etc/config/firewall", "config defaults\n")
		}, Finding{"firewall", Fault, "zone", "service meshcluster restart"}},
	} {
		t.Run(c.want.Check, func(t *testing.T) {
			nstest.Require(t)
			p := newPatient(t)
			c.harm(p)
			r := p.examine()
			if !slices.ContainsFunc(r.Findings, func(f Finding) bool {
				return f.Check == c.want.Check && f.Severity == c.want.Severity && strings.Contains(f.Problem, c.want.Problem) && strings.Contains(f.Remedy, c.want.Remedy)
			}) || r.Healthy && c.want.Severity == Fault {
				t.Errorf("want %+v, got %+v", c.want, r)
			}
		})
	}
}

func TestWpadThatServesIsLeftAlone(t *testing.T) {
	for _, c := range [][2]string{{"", "wpad-basic-mbedtls"}, {"config wifi-device\n", "wpad-mesh-openssl"}, {"config wifi-device\n", "wpad-mbedtls"}} {
		p := &patient{T: t, root: setup.Root(t.TempDir())}
		p.onOpenWrt(c[0], c[1])
		if findings := checkWpad(&node{root: p.root, openwrt: true}); findings != nil {
			t.Errorf("%q: %+v", c, findings)
		}
	}
}

func TestKernelSaysWhatItLacks(t *testing.T) {
	nstest.Require(t)
	if !lacksLinkKind("nonesuch") || !lacksExpression("nonesuch") || !lacksSubsystem(200, 0) {
		t.Error("the kernel seems to have what no kernel has")
	}
	if lacksLinkKind("veth") || lacksLinkKind("bridge") || lacksExpression("payload") {
		t.Error("the kernel seems to lack what the other tests use")
	}
}
