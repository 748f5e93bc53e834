package lan

import (
	"net/netip"
	"reflect"
	"testing"
)

func FuzzParse(f *testing.F) {
	for _, addr := range []string{"192.0.2.1:67", "[fe80::1]:547"} {
		end := netip.MustParseAddrPort(addr)
		d := Datagram{From: end, To: netip.AddrPortFrom(end.Addr().Next(), 9), Payload: []byte("odd")}
		padded := append(d.Packet(), 0, 0)
		if got, _ := Parse(padded); !reflect.DeepEqual(got, d) {
			f.Errorf("%+v became %+v", d, got)
		}
		f.Add(padded)
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		if d, ok := Parse(packet); ok {
			if again, _ := Parse(d.Packet()); !reflect.DeepEqual(again, d) {
				t.Errorf("%+v became %+v", d, again)
			}
		}
	})
}
