package lab

import (
	"fmt"
	"strings"
)

// EncryptSetting is the configuration with which a manager turns encryption on.
const EncryptSetting = "config mesh 'mesh'\n\toption encrypt '1'\n"

// WatchForPlainText counts what reaches the node between members' addresses and
// is neither WireGuard nor ICMP. The function fails if there has been any.
func (n *Node) WatchForPlainText() (sawNothing func() error, err error) {
	_, err = n.Feed("table netdev watch { chain in { type filter hook ingress device "+Backbone+" priority 0; "+
		"udp dport 26900 accept; ip6 daddr fc00::/7 meta l4proto != ipv6-icmp counter; }; }", "nft", "-f", "-")
	return func() error {
		seen, err := n.Run("nft", "list", "table", "netdev", "watch")
		if err == nil && !strings.Contains(seen, "packets 0 ") {
			err = fmt.Errorf("%s saw plain packets:\n%s", n.Name, seen)
		}
		return err
	}, err
}
