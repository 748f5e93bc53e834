package frame

import (
	"bytes"
	"net/netip"
	"testing"

	"meshcluster/internal/mesh"
)

var (
	host    = Host{mesh.MAC{2, 5: 1}, netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fe80::1")}
	targets = []netip.Addr{netip.MustParseAddr("10.0.0.7"), netip.MustParseAddr("fd00::1:2345")}
)

func TestQuestionsAndAnswers(t *testing.T) {
	for i, to := range []mesh.MAC{Broadcast, {0x33, 0x33, 0xff, 1, 0x23, 0x45}} {
		data := host.Ask(Broadcast, targets[i])
		q, err := Parse(data)
		if want := (Frame{Kind: Question, MAC: host.MAC, Sender: []netip.Addr{host.IPv4, host.IPv6}[i], Target: targets[i]}); err != nil || q != want || mesh.MAC(data) != to {
			t.Errorf("% x is %+v, %v", data, q, err)
		}
		if a, err := Parse(host.Answer(q)); err != nil || a != (Frame{Kind: Answer, MAC: host.MAC, Sender: targets[i]}) {
			t.Errorf("the answer is %+v, %v", a, err)
		}
	}
}

func TestRoutedDiscoveryIsIgnored(t *testing.T) {
	data := host.Ask(Broadcast, targets[1])
	data[ethernetSize+7]--
	if f, _ := Parse(data); f.Kind != 0 {
		t.Errorf("got %+v", f)
	}
}

func TestAdvertNamesResolvers(t *testing.T) {
	prefix := netip.MustParsePrefix("fd00::/64")
	data := host.Advertise(Broadcast, Advert{Prefix: prefix, Route: prefix, Resolvers: targets[1:]})
	if option := append([]byte{25, 3, 0, 0, 0, 0, 0x0a, 0x8c}, targets[1].AsSlice()...); !bytes.HasSuffix(data, option) {
		t.Errorf("% x", data)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(NewBeacon(3, 4))
	for _, target := range targets {
		f.Add(host.Ask(Broadcast, target))
		f.Add(host.Object(host.MAC, target))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if q, err := Parse(data); err == nil && q.Kind == Question {
			if a, err := Parse(host.Answer(q)); err != nil || a.Sender != q.Target {
				t.Errorf("%+v is answered by %+v, %v", q, a, err)
			}
		}
	})
}
