package access

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"meshcluster/internal/mesh"
)

var (
	mac      = mesh.MAC{2, 5: 2}
	addr     = netip.MustParseAddr("10.212.0.2")
	holdings = []holding{{addr, 256}}

	aClaim      = claim{mac, 9, 300, true, "tv", holdings}
	aVerdict    = verdict{mac, 2, overtaken, stamp{10, 4}, 256, 3, "tv", holdings, nil}
	aConnection = carried{mac, mesh.Connection{Protocol: 6, Client: netip.AddrPortFrom(addr, 1), Remote: netip.AddrPortFrom(addr.Next(), 2)}}
)

func pin[R record](t *testing.T, kind byte, r R, read func(*reader) R, want string) {
	t.Helper()
	message := pack(kind, r)[0]
	if got := fmt.Sprintf("%x", message); got != strings.ReplaceAll(want, " ", "") {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	message[2]++ // a later version's
	var back R
	if err := unpack(append(message, 7), read, func(r R) { back = r }); err != nil || !reflect.DeepEqual(back, r) {
		t.Errorf("%+v came back as %+v, %v", r, back, err)
	}
}

func TestWireFormatNeverChanges(t *testing.T) {
	pin(t, kindClaims, aClaim, (*reader).claim, "01 0020 020000000002 0000000000000009 0000012c 01 027476 01 040ad40002 00000100")
	pin(t, kindVerdicts, aVerdict, (*reader).verdict, "02 002d 020000000002 0000000000000002 02 000000000000000a 0004 00000100 0003 027476 01 040ad40002 00000100 00")
	pin(t, kindConnections, aConnection, (*reader).carried, "03 0015 020000000002 06 040ad40002 0001 040ad40003 0002")
	pin(t, kindQueries, query{addr}, (*reader).query, "04 0005 040ad40002")
	pin(t, kindLocations, location{addr, mac, 4}, (*reader).location, "06 000d 040ad40002 020000000002 0004")
	pin(t, kindEchoes, echo{5}, (*reader).echo, "07 0008 0000000000000005")
}

func FuzzReceive(f *testing.F) {
	for _, seed := range [][][]byte{
		pack(kindClaims, aClaim), pack(kindVerdicts, aVerdict), pack(kindConnections, aConnection),
		pack(kindQueries, query{addr}), pack(kindSearches, query{addr}), pack(kindLocations, location{addr, mac, 4}), pack(kindEchoes, echo{5}),
	} {
		f.Add(seed[0])
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		n := newNetwork(t, 1)
		h, d := n.online(3), n.nodes[1].directory
		before := d.Clients()
		if err := d.Receive(n.now, 4, payload); err != nil && !maps.Equal(before, d.Clients()) {
			t.Fatal("a malformed message changed the directory")
		}
		_ = h.point().Receive(n.now, 1, payload)
		_ = h.point().ReceiveFrame(n.now, bridge, payload)
		n.pass(time.Second)
		routes := d.Clients()
		maps.Copy(routes, h.point().Places())
		for addr := range routes {
			if !n.settings.Plan.Assignable(addr) {
				t.Fatalf("a route to %v", addr)
			}
		}
	})
}
