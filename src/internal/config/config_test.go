package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"meshcluster/internal/mesh"
)

const complete = `config node 'node'
	option name 'Küche 2'
	option log_level 'DEBUG'
	option gateway '1'
	option allow_admin '1'

config backbone                  # one for each device
	option device 'mesh0'
	option medium 'Wireless'
	option protocol 'aodv'

config backbone 'cable'
	list device ' eth0.2 '

config access
	option device 'br-access'

config uplink
	option device 'wan'
	option probe '203.0.113.1, 203.0.113.2 203.0.113.1'
	list probe '203.0.113.3'

config mesh 'mesh'
	option name 'Village'
	option metric 'ETX'
	option client_range '10.0.0.0/8'
	option node_range '172.20.1.0/24'
	list dns '192.0.2.53'
	option lease_time '12h'
`

func addrs(texts ...string) (list []netip.Addr) {
	for _, text := range texts {
		list = append(list, netip.MustParseAddr(text))
	}
	return list
}

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse("f", []byte(text), Linux)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestEveryOption(t *testing.T) {
	want := &Config{
		Node:      Node{"Küche 2", "debug", true, true},
		Backbones: []Backbone{{"mesh0", Wireless}, {"eth0.2", Detect}},
		Access:    []Access{{Device: "br-access"}},
		Uplinks:   []Uplink{{Device: "wan", Weight: 1, Probes: addrs("203.0.113.1", "203.0.113.2", "203.0.113.3")}},
		Mesh:      mesh.DefaultSettings(),
	}
	m := &want.Mesh
	m.Name, m.Metric, m.DNS, m.LeaseSeconds = "Village", mesh.ETX, addrs("192.0.2.53"), 43200
	m.Plan.Clients, m.Plan.Nodes = netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("172.20.1.0/24")

	windows := "\ufeff" + strings.ReplaceAll(strings.TrimSpace(complete), "\n", "\r\n")
	for _, text := range []string{complete, windows} {
		if got := mustParse(t, text); !reflect.DeepEqual(got, want) {
			t.Errorf("got  %+v\nwant %+v", got, want)
		}
	}
}

func TestDefaults(t *testing.T) {
	want := &Config{Node: Node{LogLevel: "info", Gateway: true}, Mesh: mesh.DefaultSettings()}
	if got := mustParse(t, ""); !reflect.DeepEqual(got, want) {
		t.Errorf("an empty file gave %+v", got)
	}
	want.Uplinks = []Uplink{{Device: "wan", Weight: 1, Probes: addrs("1.1.1.1", "8.8.8.8", "9.9.9.9", "2606:4700:4700::1111", "2001:4860:4860::8888", "2620:fe::fe")}}
	if got := mustParse(t, "config node\noption name ''\nconfig mesh\nlist dns ''\nconfig uplink\noption device wan"); !reflect.DeepEqual(got, want) {
		t.Errorf("empty values gave %+v", got)
	}
}

func TestEnabled(t *testing.T) {
	for want, spellings := range []string{"0 no OFF False disabled", "1 YES on True Enabled"} {
		for spelling := range strings.FieldsSeq(spellings) {
			for _, role := range []string{"backbone", "access", "uplink"} {
				c := mustParse(t, "config "+role+"\noption device a\noption enabled "+spelling)
				if got := len(c.Backbones) + len(c.Access) + len(c.Uplinks); got != want {
					t.Errorf("%s with enabled %s gave %d devices", role, spelling, got)
				}
			}
		}
	}
	// A section that is off neither needs a device nor holds on to one.
	c := mustParse(t, "config access\noption enabled 0\nconfig uplink\noption enabled 0\noption device a\nconfig backbone\noption device a")
	if len(c.Backbones) != 1 {
		t.Errorf("got %+v", c)
	}
}

func TestOpenWrtNeedsNoDevices(t *testing.T) {
	wan := []Uplink{defaultUplink()}
	for text, want := range map[string]Config{
		"":                               {Uplinks: wan},
		"config node|option gateway 0":   {},
		"config uplink|option enabled 0": {},
		"config uplink|option device a|config node|option gateway 0": {},
		"config uplink|option device a":                              {Uplinks: []Uplink{{Device: "a", Weight: 1, Probes: wan[0].Probes}}},
		"config uplink|list probe 192.0.2.1":                         {Uplinks: []Uplink{{Weight: 1, Probes: addrs("192.0.2.1")}}},
		"config access|list port a|list port b":                      {Uplinks: wan, Access: []Access{{OwnBridge, []string{"a", "b"}}}},
	} {
		c, err := Parse("f", []byte(strings.ReplaceAll(text, "|", "\n")), OpenWrt)
		if err != nil || !reflect.DeepEqual(c.Uplinks, want.Uplinks) || !reflect.DeepEqual(c.Access, want.Access) {
			t.Errorf("%q gave %+v, %v", text, c, err)
		}
	}
	for _, text := range []string{"config uplink|config uplink", "config access|config access", "config access|list port a|config backbone|option device a"} {
		if _, err := Parse("f", []byte(strings.ReplaceAll(text, "|", "\n")), OpenWrt); err == nil || !strings.Contains(err.Error(), "already used") {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestLeaseTime(t *testing.T) {
	for text, want := range map[string]uint32{
		"120": 120, "600s": 600, "30m": 1800, "2 H": 7200, "365d": 31536000, "1w": 604800,
		"119": 0, "366d": 0, "h": 0, "1.5h": 0, "-5m": 0, "4294967295w": 0, "infinite": 0,
	} {
		if got, err := leaseTime(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q gave %d, %v", text, got, err)
		}
	}
}

func TestCheckName(t *testing.T) {
	for name, valid := range map[string]bool{
		"a": true, "屋根 2": true, "it's <b>": true, strings.Repeat("x", 63): true,
		"": false, " ": false, strings.Repeat("ü", 32): false, "a\nb": false, "\x1b[2J": false, "K\xfcche": false, "a\u202eb": false,
	} {
		if err := CheckName(name); (err == nil) != valid {
			t.Errorf("%q gave %v", name, err)
		}
	}
}

func TestEachFaultGivesOneMessage(t *testing.T) {
	var crowd string
	for i := range MaxBackbones {
		crowd += fmt.Sprintf("config backbone|option device eth%d|", i)
	}
	mustParse(t, strings.ReplaceAll(crowd, "|", "\n"))

	for text, want := range map[string]string{
		"config bakcbone|option device a":                                                           `f:1: unknown section type "bakcbone" (did you mean "backbone"?); allowed: access, backbone, host, mesh, node, uplink`,
		"config backbone|option devcie a":                                                           `f:2: unknown backbone option "devcie" (did you mean "device"?); allowed: device, enabled, medium, protocol`,
		"config node|option colour red":                                                             `f:2: unknown node option "colour"; allowed: allow_admin, gateway, log_level, name`,
		"config node|option log_level warning":                                                      `f:2: log_level: unknown value "warning" (did you mean "warn"?)`,
		"config node|option name ‘roof’":                                                            `f:2: name: "‘roof’" is in curly quotes`,
		"config node|option name K\xfcche":                                                          `f:2: name: "K\xfcche" is not UTF-8`,
		"config node|config node":                                                                   `f:2: a second node section`,
		"config backbone|option device a|option medium wirless":                                     `f:3: medium: unknown value "wirless" (did you mean "wireless"?); allowed: auto, wired, wireless`,
		"config backbone|option device a|option enabled ture":                                       `f:3: enabled: unknown value "ture" (did you mean "true"?)`,
		"config backbone|option device a|option protocol OLSR":                                      `f:3: protocol: this version does not support OLSR; use 'aodv'`,
		"config backbone|option radio radio0":                                                       `f:2: this version does not support option radio; set the radio up`,
		"config access|option radio radio1":                                                         `f:2: this version does not support option radio; put the access point`,
		"|config access":                                                                            `f:2: this access section names no device`,
		"config access|option device 'a b'":                                                         `f:2: device: "a b" is not a device name`,
		"config access|option device a|list port b":                                                 `f:3: port is for the bridge that meshcluster makes`,
		"config uplink":                                                                             `f:1: this uplink section names no device`,
		"config access|option device ../x":                                                          `f:2: device: "../x" is not a device name`,
		"config access|option device 0123456789abcdef":                                              `f:2: device: "0123456789abcdef" is not a device name`,
		"config access|list device a|list device b":                                                 `f:3: device takes one value`,
		"config access|option device a|config uplink|option device a":                               `f:4: device "a" is already used by the access section on line 1`,
		"config access|option device 'a|config node|option name 'b'":                                `f:2: a closing quote is missing`,
		"config node|confg access|option device a":                                                  `f:2: unknown keyword "confg" (did you mean "config"?)`,
		"config uplink|option device a|list probe example.org":                                      `f:3: probe: "example.org" is not the address of another host`,
		"config mesh|list dns 192.0.2.1|list dns 127.0.0.1":                                         `f:3: dns: "127.0.0.1" is not`,
		"config mesh|list dns fe80::1":                                                              `f:2: dns: "fe80::1" is not`,
		"config mesh|option node_range 10.0.0.0/15":                                                 `f:2: node_range: "10.0.0.0/15" is too large; allowed: a /16 to /24`,
		"config mesh|option client_range 10.0.0.0/25":                                               `f:2: client_range: "10.0.0.0/25" is too small; allowed: a /8 to /24`,
		"config mesh|option client_range fd00::/16":                                                 `f:2: client_range: "fd00::/16" is not an IPv4 range`,
		"config mesh|option client_range 169.0.0.0/8":                                               `f:2: client_range: "169.0.0.0/8" holds reserved addresses`,
		"config mesh|option client_range 10.1.2.1/24":                                               `f:2: client_range: "10.1.2.1/24" does not start at the range's first address (did you mean "10.1.2.0/24"?)`,
		"config mesh||option client_range 10.0.0.0/8":                                               `f:3: client_range 10.0.0.0/8 overlaps node_range 10.213.0.0/16`,
		crowd + "config backbone|option device more":                                                `f:65: too many backbone sections; at most 32`,
		"config mesh|list dns '" + strings.ReplaceAll("x1x2x3x4x5x6x7x8x9", "x", " 192.0.2.") + "'": `f:2: too many values for dns; at most 8`,
	} {
		c, err := Parse("f", []byte(strings.ReplaceAll(text, "|", "\n")), Linux)
		if c != nil || err == nil || !strings.HasPrefix(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%s\ngot  %v\nwant %s", text, err, want)
		}
	}
}

func TestAllFaultsComeAtOnceAndInOrder(t *testing.T) {
	_, err := Parse("f", []byte("config mesh\noption metric ext\noption name my mesh\noption lease_time 1\nconfig uplnk\n"), Linux)
	var places []string
	for line := range strings.Lines(fmt.Sprint(err)) {
		places = append(places, strings.Fields(line)[0])
	}
	if got := strings.Join(places, " "); got != "f:2: f:3: f:4: f:5:" {
		t.Errorf("got\n%v", err)
	}
}

func TestLoad(t *testing.T) {
	path := filepath.Join(t.TempDir(), "meshcluster")
	if _, err := Load(path, Linux); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "create it") {
		t.Errorf("a missing file gave %v", err)
	}
	if err := os.WriteFile(path, []byte("config nod"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(path, Linux); err == nil || !strings.HasPrefix(err.Error(), path+":1: ") {
		t.Errorf("a wrong file gave %v", err)
	}
	if _, err := Load("/dev/zero", Linux); err == nil || !strings.Contains(err.Error(), "too large") {
		t.Errorf("an endless file gave %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(complete))
	f.Fuzz(func(t *testing.T, text []byte) {
		c, err := Parse("f", text, OpenWrt)
		if err != nil {
			for line := range strings.Lines(err.Error()) {
				if !strings.HasPrefix(line, "f:") {
					t.Fatalf("a message names no file: %q", line)
				}
			}
			return
		}
		if plan := c.Mesh.Plan; plan.Clients.Overlaps(plan.Nodes) || CheckName(c.Mesh.Name) != nil || len(c.Backbones) > MaxBackbones {
			t.Fatalf("accepted %+v", c)
		}
		for _, b := range c.Backbones {
			if _, err := deviceName(b.Device); err != nil {
				t.Fatal(err)
			}
		}
	})
}
