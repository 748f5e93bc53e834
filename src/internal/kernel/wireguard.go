package kernel

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// With encryption on, tunnels run between secure locators, and WireGuard carries
// those between the plain ones. WireGuard alone would not do: it picks a peer by
// the destination, and every gateway leads to the same ones.

// WireGuard is the device that encrypts the tunnels.
const WireGuard = "mcwg"

const (
	wireGuardPort     = 26900
	wireGuardOverhead = 40 + 8 + 32
)

// ErrNoWireGuard is among the errors of a Set that asks for encryption in vain.
var ErrNoWireGuard = errors.New("the mesh encrypts, and without the module wireguard (kmod-wireguard) this node can only carry other nodes' traffic")

func (l *layout) encrypts() bool { return l.PrivateKey != Key{} }

// endpoint is where tunnels to a node end.
func (l *layout) endpoint(node mesh.NodeID) netip.Addr {
	if l.encrypts() {
		return l.Plan.SecureLocator(node)
	}
	return l.Plan.Locator(node)
}

func (l *layout) endpoints() netip.Prefix { return netip.PrefixFrom(l.endpoint(0), 64) }

func (l *layout) canTunnelTo(node mesh.NodeID) bool { return !l.encrypts() || l.Keys[node] != Key{} }

// secureRoutes makes the secure locators unreachable while there is no device,
// so nothing leaves in the clear.
func (l *layout) secureRoutes() []rtnl.Object {
	if !l.encrypts() {
		return nil
	}
	return []rtnl.Object{rtnl.Route{Table: locatorTable, To: l.endpoints(), Device: l.usable(WireGuard)}, lookUp(l.endpoints(), locatorTable)}
}

func isWireGuard(name string, l link) bool { return name == WireGuard && l.kind == "wireguard" }

func (k *Kernel) setWireGuardLink() error {
	if !k.encrypts() {
		return nil
	}
	// Room for either kind of tunnel; the tunnel's own MTU is the exact one.
	mtu := k.tunnelMTU("vxlan") + overhead["vxlan"]
	mtu = max(mtu, k.tunnelMTU("ip6tnl")+overhead["ip6tnl"])
	device, ok := k.links[WireGuard]
	if !ok {
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.MTU, attrs.Flags = WireGuard, mtu, net.FlagUp
		if err := netlink.LinkAdd(&netlink.Wireguard{LinkAttrs: attrs}); err != nil {
			return fmt.Errorf("%w: %w", ErrNoWireGuard, err)
		}
		return nil
	}
	if !isWireGuard(WireGuard, device) {
		return fmt.Errorf("the device name %s is taken", WireGuard)
	}
	if device.mtu == mtu && device.up {
		return nil
	}
	return errors.Join(netlink.LinkSetMTU(device.handle(), mtu), netlink.LinkSetUp(device.handle()))
}

func (k *Kernel) repairWireGuard() error {
	if !k.encrypts() || !isWireGuard(WireGuard, k.links[WireGuard]) {
		return nil
	}
	listening, have, err := readWireGuard()
	if err == nil && !listening {
		err = configureWireGuard(wgtypes.Config{ListenPort: new(wireGuardPort)})
	}
	// The kernel ignores a key that it has already, so sessions go on.
	return errors.Join(err, configureWireGuard(wgtypes.Config{PrivateKey: new(wgtypes.Key(k.PrivateKey))}), k.setPeers(have))
}

// setPeers leaves alone the peers that are right.
func (k *Kernel) setPeers(have map[mesh.NodeID]Key) error {
	if !k.encrypts() || maps.Equal(have, k.Keys) {
		return nil
	}
	var peers []wgtypes.PeerConfig
	for node, key := range have {
		if k.Keys[node] != key {
			peers = append(peers, wgtypes.PeerConfig{PublicKey: wgtypes.Key(key), Remove: true})
		}
	}
	for _, node := range slices.Sorted(maps.Keys(k.Keys)) {
		if have[node] != k.Keys[node] {
			peers = append(peers, wgtypes.PeerConfig{
				PublicKey:         wgtypes.Key(k.Keys[node]),
				Endpoint:          net.UDPAddrFromAddrPort(netip.AddrPortFrom(k.Plan.Locator(node), wireGuardPort)),
				ReplaceAllowedIPs: true,
				AllowedIPs:        []net.IPNet{*netlink.NewIPNet(k.endpoint(node).AsSlice())},
			})
		}
	}
	return configureWireGuard(wgtypes.Config{Peers: peers})
}

func configureWireGuard(config wgtypes.Config) error {
	client, err := wgctrl.New()
	if err == nil {
		err = errors.Join(client.ConfigureDevice(WireGuard, config), client.Close())
	}
	if err != nil {
		return fmt.Errorf("configure %s: %w", WireGuard, err)
	}
	return nil
}

func readWireGuard() (listening bool, keys map[mesh.NodeID]Key, err error) {
	client, err := wgctrl.New()
	if err != nil {
		return false, nil, err
	}
	defer client.Close()
	device, err := client.Device(WireGuard)
	if err != nil {
		return false, nil, fmt.Errorf("read %s: %w", WireGuard, err)
	}
	keys = map[mesh.NodeID]Key{}
	for _, peer := range device.Peers {
		for _, allowed := range peer.AllowedIPs {
			addr, _ := netip.AddrFromSlice(allowed.IP)
			keys[numberIn(addr)] = Key(peer.PublicKey)
		}
	}
	return device.ListenPort == wireGuardPort, keys, nil
}
