package access

import (
	"fmt"
	"net/netip"
	"testing"

	"meshcluster/internal/mesh"
)

var alice = mesh.MAC{2, 5: 1}

func TestWireFormatNeverChanges(t *testing.T) {
	c := claim{alice, 9, 300, netip.MustParseAddr("10.0.0.7")}
	v := verdict{alice, 9, overtaken, stamp{10, 4}, 256}
	got := fmt.Sprintf("%x %x", pack(kindClaims4, claimLength, []claim{c})[0], pack(kindVerdicts, verdictLength, []verdict{v})[0])
	want := "0116" + "020000000001" + "0000000000000009" + "0000012c" + "0a000007" + " " +
		"021d" + "020000000001" + "0000000000000009" + "02" + "0004" + "000000000000000a" + "00000100"
	if got != want || parseClaim(c.append(nil)) != c || parseVerdict(v.append(nil)) != v {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
