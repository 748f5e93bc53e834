//go:build vm

package vm

import (
	"errors"
	"fmt"
	"os/exec"
	"testing"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

// newRadio adds a virtual radio to this namespace. It hears the others that were
// made here, wherever they are moved.
func newRadio() error {
	const commandNewRadio = 4
	c, err := genetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer c.Close()
	family, err := c.GetFamily("MAC80211_HWSIM")
	if err == nil {
		// The answer is the radio's number where an error would be, so none is asked for.
		_, err = c.Send(genetlink.Message{Header: genetlink.Header{Command: commandNewRadio, Version: family.Version}}, family.ID, netlink.Request)
	}
	return err
}

// Virtual radios deliver at once whatever their rate, so packet trains would not
// find the one that is set here.
func TestRadioLinkHasItsDriversRate(t *testing.T) {
	ctx, l := newLab(t, topology.Line(2))
	check(t, errors.Join(l.Cut(l.Nodes[0], l.Nodes[1], true), exec.Command("modprobe", "mac80211_hwsim", "radios=0").Run()))
	for _, n := range l.Nodes {
		check(t, n.Configure("config backbone\n\toption device 'radio'\n"))
	}
	check(t, l.Start())
	for _, n := range l.Nodes {
		check(t, lab.Await(ctx, func() error { _, err := n.Status(); return err }))
		check(t, newRadio())
		move := fmt.Sprint("iw $(iw dev | grep -m1 phy) set netns ", n.Daemon.Pid)
		if out, err := exec.Command("sh", "-c", move).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s", move, err, out)
		}
		_, err := n.Feed("iw $(iw dev | grep -m1 phy) interface add radio type mp\nip link set radio up\n"+
			"iw radio mesh join test freq 2412 NOHT mesh_fwding=0\niw radio set bitrates legacy-2.4 1", "sh", "-e")
		check(t, err)
	}
	check(t, lab.AwaitOnline(ctx, l.Nodes...))
	check(t, lab.Await(ctx, func() error {
		var v struct {
			Neighbors []struct {
				Device string
				Mbit   float64 `json:"rate_mbit"`
			}
		}
		if err := l.Nodes[1].Query("neighbors", &v); err != nil || len(v.Neighbors) != 1 || v.Neighbors[0].Mbit != 1 {
			return errors.Join(err, fmt.Errorf("the neighbours are %+v, want one at 1 Mbit/s", v.Neighbors))
		}
		return nil
	}))
}
