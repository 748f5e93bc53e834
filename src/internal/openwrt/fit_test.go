package openwrt

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"meshcluster/internal/config"
	"meshcluster/internal/mesh"
)

var stock = map[string]string{
	"etc/openwrt_release": "",
	"var/run/fw4.state":   "",
	"etc/config/network": `
config device
	option name 'br-lan'
	option type 'bridge'
	list ports 'lan1'

config interface lan   # as typed
	option device br-lan

config interface 'wan'
	option device 'eth1'
	option proto 'pppoe'

`,
	"etc/config/firewall": `config zone
	option name		lan
	list   network		'lan'
	list device 'tap+'
	option input		ACCEPT

config zone
	option name		outside
	option network		'wan wwan'
#config rule
#	option src		lan
`,
	"etc/config/dhcp":     "config dhcp lan\n\toption interface\tlan\n",
	"etc/config/wireless": "config wifi-iface\n\toption ifname 'mesh9'\n\toption network 'lan'\n",
	"interfaces":          `{"interface": []}`,
}

// program stands in for each of OpenWrt's. It notes how it was called, and what
// staged changes it would have seen.
const program = `#!/bin/sh
cd "${0%/bin/ubus}" 2>/dev/null || cd "${0%/*/*/*}"
name=${0##*/}
case "$*" in
*dump) exec cat interfaces ;;
running) [ ! -e "stopped-$name" ] ;;
list*) [ -e stopped-nft ] || echo jump input_mc_tunnel ;;
*) echo "$name $*$(cat "tmp/.uci/$name" 2>/dev/null)" >>calls && [ ! -e "broken-$name" ] ;;
esac
`

type router struct {
	*testing.T
	root string
}

func newRouter(t *testing.T) router {
	r := router{t, t.TempDir()}
	for path, text := range stock {
		r.write(path, text)
	}
	for _, path := range []string{"bin/ubus", "usr/sbin/nft", "etc/init.d/network", "etc/init.d/firewall", "etc/init.d/dnsmasq"} {
		r.write(path, program)
	}
	r.write("lib/upgrade/keep.d/base-files", "")
	return r
}

func (r router) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r router) write(path, text string) {
	r.must(os.MkdirAll(filepath.Dir(under(r.root, path)), 0o700))
	r.must(os.WriteFile(under(r.root, path), []byte(text), 0o700))
}

func (r router) read(path string) string {
	text, _ := os.ReadFile(under(r.root, path))
	return string(text)
}

// node takes a configuration with "|" for line breaks.
func (r router) node(text string) Node {
	c, err := config.Parse("f", []byte(strings.ReplaceAll(text, "|", "\n")), config.OpenWrt)
	r.must(err)
	plan := mesh.DefaultSettings().Plan
	plan.ULA = netip.MustParsePrefix("fd01::/48")
	return Node{Config: c, Plan: plan}
}

func (r router) fit(n Node) []string {
	r.Helper()
	changed, err := Fit(r.root, n)
	r.must(err)
	return changed
}

func (r router) called(want ...string) {
	r.Helper()
	if got := strings.TrimSpace(r.read("calls")); got != strings.Join(want, "\n") {
		r.Errorf("called %q, want %q", got, want)
	}
	r.write("calls", "")
}

// added lists our sections in a file, one a line, without their names.
func (r router) added(file string) (text string) {
	sections, err := readSections(r.root, file)
	r.must(err)
	for _, s := range sections {
		if ours(s.Name) {
			text += s.Type
			for _, o := range s.Options {
				if o.Name != "name" || s.Type != "rule" {
					text += " " + o.Name + "=" + strings.ReplaceAll(s.Get(o.Name), " ", ",")
				}
			}
			text += "\n"
		}
	}
	return text
}

const everyRole = "config backbone|option device mesh0|config access|list port lan1|list port lan2"

func TestSections(t *testing.T) {
	r := newRouter(t)
	r.fit(r.node(everyRole))
	want := `device name=br-meshcluster type=bridge bridge_empty=1 ports=lan2
interface device=br-meshcluster proto=none
dhcp interface=meshcluster ignore=1 ra=disabled dhcpv6=disabled ndp=disabled
include type=nftables path=/usr/share/meshcluster/no-offload.nft position=table-pre
zone name=mc_backbone input=REJECT output=ACCEPT forward=REJECT device=mcwg,mesh0
rule src=mc_backbone device=mcwg direction=in family=ipv6 proto=4,41,udp,icmp dest_port=4790 target=ACCEPT
rule src=* device=mesh0 direction=in family=ipv6 src_ip=fe80::/10 proto=udp,icmp dest_port=269 target=ACCEPT
rule src=* device=mesh0 direction=in family=ipv6 dest_ip=fd01::/64 proto=4,41,udp,icmp dest_port=4790,26900 target=ACCEPT
rule src=* device=mesh0 direction=in family=ipv6 dest=* dest_ip=fd01::/64 proto=all target=ACCEPT
zone name=mc_tunnel input=REJECT output=ACCEPT forward=ACCEPT device=mctun*
rule src=mc_tunnel proto=tcp,udp,icmp dest_port=53 target=ACCEPT
rule src=mc_access device=br-meshcluster direction=in proto=tcp,udp,icmp dest_port=53 target=ACCEPT
rule src=mc_access device=br-meshcluster direction=in proto=udp dest_port=67,547 target=ACCEPT
forwarding src=mc_access dest=mc_tunnel
forwarding src=mc_tunnel dest=mc_access
zone name=mc_access input=REJECT output=ACCEPT forward=ACCEPT device=br-meshcluster
forwarding src=mc_access dest=outside
forwarding src=mc_tunnel dest=outside
`
	if got := r.added("network") + r.added("dhcp") + r.added("firewall"); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestFirewallVariants(t *testing.T) {
	for _, c := range []struct{ config, has, lacks string }{
		{"config backbone|option device br-lan", "device=br-lan direction=in", "mcwg,"},
		{"config backbone|option device tap3", "device=tap3", "mcwg,"},
		{"config backbone|option device mesh9", "device=mesh9", "mcwg,"},
		{"config backbone|option device a.1|config backbone|option device a-1", "device=a.1 direction", "mc_access"},
		{"config node|option gateway 0", "mc_tunnel", "outside"},
		{"config node|option allow_admin 1|config access", "mc_access input=ACCEPT", "mc_tunnel input=REJECT"},
		{"config uplink|option device pppoe-wan", "src=mc_tunnel dest=outside", "direction=out"},
		{"config uplink|option device usb0", "src=mc_tunnel dest=* device=usb0 direction=out", "outside"},
		{"config uplink|option nat 0", "nat src=outside family=ipv4 src_ip=10.212.0.0/16 proto=all target=ACCEPT", "2::/64"},
		{"config uplink|option nat6 0", "rule src=outside dest=* dest_ip=fd01:0:0:2::/64", "10.212"},
		{"config uplink|list announce 192.168.5.0/24", "rule src=mc_tunnel dest=* dest_ip=192.168.5.0/24", "dest=lan"},
		{"config access|option device br-lan", "src_ip=10.212.0.0/16,fd01:0:0:2::/64 proto=tcp dest_port=!53 target=REJECT", "mc_access"},
	} {
		r := newRouter(t)
		r.fit(r.node(everyRole)) // so that sections have to go, too
		r.fit(r.node(c.config))
		if got := r.added("firewall"); !strings.Contains(got, c.has) || strings.Contains(got, c.lacks) {
			t.Errorf("%s: want %q and no %q in\n%s", c.config, c.has, c.lacks, got)
		}
	}
}

func TestFitTwiceAndUndo(t *testing.T) {
	r := newRouter(t)
	r.must(Undo(r.root))
	r.called()
	r.fit(r.node(everyRole))
	r.called("firewall reload", "dnsmasq reload", "network reload")
	if !strings.Contains(r.read(keepFile), keepFile) {
		t.Error("the keep.d file does not keep itself")
	}
	if changed := r.fit(r.node(everyRole)); changed != nil {
		t.Errorf("changed again: %v", changed)
	}
	r.called()

	r.must(Undo(r.root))
	r.called("firewall reload", "dnsmasq reload", "network reload")
	for path, text := range stock {
		if got := r.read(path); got != text {
			t.Errorf("%s is now\n%s", path, got)
		}
	}
	if exists(under(r.root, keepFile)) {
		t.Error("the keep.d file stays")
	}
}

func TestStagedChangesStayStaged(t *testing.T) {
	r := newRouter(t)
	const staged = "network.lan.ipaddr='192.168.7.1'\n"
	r.write("tmp/.uci/network", staged)
	r.write("tmp/.uci/.firewall.meshcluster", "hidden at a crash\n")
	r.write("tmp/.uci/firewall", "since\n")
	r.fit(r.node(everyRole))
	if !strings.HasSuffix(r.read("calls"), "network reload\n") || r.read("tmp/.uci/network") != staged || r.read("tmp/.uci/firewall") != "hidden at a crash\nsince\n" {
		t.Errorf("calls %q, staged %q and %q", r.read("calls"), r.read("tmp/.uci/network"), r.read("tmp/.uci/firewall"))
	}
}

func TestReloads(t *testing.T) {
	r := newRouter(t)
	r.write("stopped-dnsmasq", "")
	r.write("broken-firewall", "")
	if _, err := Fit(r.root, r.node(everyRole)); err == nil {
		t.Error("a failed reload went unnoticed")
	}
	r.called("firewall reload", "network reload")

	r.must(os.Remove(under(r.root, "var/run/fw4.state"))) // a stopped firewall may refuse
	r.fit(r.node(everyRole))
	r.called("firewall reload")
	r.fit(r.node(everyRole))
	r.called()
}

func TestFaultyFilesAreLeftWhole(t *testing.T) {
	r := newRouter(t)
	r.write("etc/config/.firewall.new/in-the-way", "")
	if _, err := Fit(r.root, r.node(everyRole)); err == nil || !strings.Contains(err.Error(), "cannot save") || r.added("firewall") != "" {
		t.Errorf("a file that cannot be saved gave %v", err)
	}
	r.write("etc/config/network", "config 'interface")
	if _, err := Fit(r.root, r.node(everyRole)); err == nil || r.read("etc/config/network") != "config 'interface" {
		t.Errorf("a file with bad syntax gave %v", err)
	}
}

const interfaces = `{"interface": [
	{"interface": "lan", "up": true, "l3_device": "br-lan", "route": [{"target": "0.0.0.0", "mask": 0}]},
	{"interface": "wwan", "up": true, "l3_device": "phy0-sta0", "route": [{"target": "0.0.0.0", "mask": 0}]},
	{"interface": "wan", "up": true, "device": "eth1", "l3_device": "pppoe-wan", "route": [{"target": "0.0.0.0", "mask": 0}], "dns-server": ["192.0.2.1"]}
]}`

func TestWAN(t *testing.T) {
	r := newRouter(t)
	r.write("interfaces", interfaces)
	wan, err := WAN(r.root)
	r.must(err)
	for text, want := range map[string][]string{
		"":                                 {"pppoe-wan", "phy0-sta0"},
		"config uplink|option device usb0": {"usb0"},
		"config uplink|option device phy0-sta0|config uplink": {"phy0-sta0", "pppoe-wan"},
		"config backbone|option device phy0-sta0":             {"pppoe-wan"},
	} {
		var got []string
		for _, u := range WithWAN(r.node(text).Config, wan).Uplinks {
			got = append(got, u.Device)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%q gave %v, want %v", text, got, want)
		}
	}
}

func TestResolvers(t *testing.T) {
	r := newRouter(t)
	n := r.node("")
	r.fit(n)
	r.called("firewall reload")

	n.Resolvers = []netip.Addr{netip.MustParseAddr("192.0.2.53")}
	r.write("interfaces", interfaces)
	r.fit(n)
	r.called(`ubus -t 5 call network add_dynamic {"device":"lo","dns":["192.0.2.53"],"name":"meshcluster_dns","proto":"none"}`)

	const offered = `{"interface": [{"interface": "meshcluster_dns", "up": true, "dns-server": ["192.0.2.53"]}`
	r.write("interfaces", offered+"]}")
	r.fit(n)
	r.called()
	r.write("interfaces", offered+`, {"interface": "lan", "up": true, "l3_device": "br-lan", "dns-server": ["192.168.1.2"]}]}`)
	r.fit(n)
	r.called(`ubus -t 5 call network.interface down {"interface":"meshcluster_dns"}`)
}

func TestCheck(t *testing.T) {
	for _, c := range []struct{ config, path, text, remedy string }{
		{"config access|list port lan2", "unrelated", "", ""},
		{"config access", "etc/config/firewall", stock["etc/config/firewall"], refit},
		{"config access", "stopped-nft", "", "service firewall restart"},
		{"config access|list port lan1", "unrelated", "", ".ports=lan1 && uci commit network"},
		{"config backbone|option device lan1", "unrelated", "", ".ports=lan1 && uci commit network"},
		{"config access|option device br-lan", "unrelated", "", "uci set dhcp.lan.ignore=1"},
		{"config access|option device br-lan", "unrelated", "", ".input=REJECT"},
		{"", "etc/config/firewall", "", "firewall.wan.network=wan"},
	} {
		r := newRouter(t)
		n := r.node(c.config)
		r.fit(n)
		r.write(c.path, c.text)
		faults := Check(r.root, n.Config)
		if slices.ContainsFunc(faults, func(f Fault) bool { return strings.Contains(f.Remedy, c.remedy) }) != (c.remedy != "") {
			t.Errorf("%+v gave %q", c, faults)
		}
	}
}

func TestShippedConfiguration(t *testing.T) {
	if _, err := config.Load("../../../files/etc/config/meshcluster", config.OpenWrt); err != nil {
		t.Error(err)
	}
}

func FuzzParseInterfaces(f *testing.F) {
	f.Add([]byte(interfaces))
	f.Fuzz(func(t *testing.T, dump []byte) {
		if up, _ := parseInterfaces(dump); slices.ContainsFunc(up, func(i iface) bool { return !i.Up }) {
			t.Errorf("kept one that is down: %+v", up)
		}
	})
}
