//go:build vm

package vm

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

func TestAssociationAloneMovesAClient(t *testing.T) {
	ctx, l := newLab(t, topology.Line(2))
	check(t, errors.Join(l.Start(), exec.Command("modprobe", "mac80211_hwsim", "radios=0").Run()))
	client, err := l.AddClient(l.Nodes[0])
	check(t, err)
	for _, h := range []*lab.Host{l.Nodes[0].Host, l.Nodes[1].Host, client.Host} {
		check(t, newRadio())
		move := "iw $(iw dev | grep -m1 phy) set netns name " + h.Namespace()
		if out, err := exec.Command("sh", "-c", move).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s", move, err, out)
		}
	}
	for _, n := range l.Nodes {
		config := fmt.Sprintf("interface=wlan0\nbridge=%s\nssid=%s\nhw_mode=g\nchannel=1\n", lab.Access, n.Name)
		check(t, os.WriteFile(n.Root+".hostapd", []byte(config), 0o600))
		_, err := l.Spawn(n.Host, n.Root+".hostapd.log", "hostapd", n.Root+".hostapd")
		check(t, err)
	}
	// With a fixed address and no IPv6, it sends nothing unasked.
	_, err = client.Feed(`ip link delete eth0; echo 1 >/proc/sys/net/ipv6/conf/wlan0/disable_ipv6; ip link set wlan0 up
		ip address add 10.212.9.9/16 dev wlan0; ip route add default via 10.212.0.1`, "sh", "-e")
	check(t, errors.Join(err, lab.AwaitOnline(ctx, l.Nodes...)))
	connect := func(n *lab.Node) {
		check(t, lab.Await(ctx, func() error {
			_, err := client.Feed("iw wlan0 connect -w "+n.Name+" 2412; iw wlan0 link | grep -q Connected", "sh")
			return err
		}))
	}
	awaitClients := func(n *lab.Node, count int) {
		check(t, lab.Await(ctx, func() error {
			var v struct {
				Clients []struct {
					Signal int `json:"signal_dbm"`
				}
			}
			if err := n.Query("clients", &v); err != nil || len(v.Clients) != count || count > 0 && v.Clients[0].Signal >= 0 {
				return errors.Join(err, fmt.Errorf("%s has the clients %+v", n.Name, v.Clients))
			}
			return nil
		}))
	}

	connect(l.Nodes[0])
	check(t, client.AwaitEcho(ctx, lab.Server))
	_, err = client.Run("iw", "wlan0", "disconnect")
	check(t, err)
	awaitClients(l.Nodes[0], 0)
	connect(l.Nodes[1])
	awaitClients(l.Nodes[1], 1)
	check(t, client.AwaitEcho(ctx, lab.Server))
}
