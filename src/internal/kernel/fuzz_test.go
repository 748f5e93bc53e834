package kernel

import (
	"testing"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/nft"
)

func FuzzNotification(f *testing.F) {
	attribute, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: 1, Data: plan.IPv6(2).AsSlice()}})
	if err != nil {
		f.Fatal(err)
	}
	for kind, header := range map[uint16]int{
		unix.RTM_NEWROUTE: unix.SizeofRtMsg, unix.RTM_NEWRULE: unix.SizeofRtMsg, unix.RTM_DELADDR: unix.SizeofIfAddrmsg,
		unix.RTM_NEWNEIGH: unix.SizeofNdMsg, unix.RTM_NEWNETCONF: 4, unix.NFNL_SUBSYS_ULOG << 8: 4,
	} {
		f.Add(kind, append(append([]byte{unix.AF_INET6}, make([]byte, header-1)...), attribute...))
	}
	l := layout{State: State{Self: 1, Plan: plan}}
	f.Fuzz(func(t *testing.T, kind uint16, data []byte) {
		if kind == unix.RTM_NEWLINK || kind == unix.RTM_DELLINK {
			return // the library's parser, which trusts the kernel
		}
		m := netlink.Message{Header: netlink.Header{Type: netlink.HeaderType(kind)}, Data: data}
		l.disturbedBy(m)
		nft.Concerns(m)
		if e := l.traffic(m); e != nil && e.(Demand).Node <= l.Self {
			t.Errorf("%v from a node with no devices or routes", e)
		}
	})
}
