package doctor

import (
	"errors"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/role"
)

// modules are found by asking the kernel for what they do, since one that is
// built in shows in no list.
var modules = []struct {
	name, pkg string
	missing   func() bool
}{
	{"ip6_tunnel", "kmod-ip6-tunnel", func() bool { return lacksLinkKind("ip6tnl") && lacksLinkKind("vxlan") }},
	{"nf_tables", "kmod-nft-core", func() bool { return lacksSubsystem(unix.NFNL_SUBSYS_NFTABLES, unix.NFT_MSG_GETGEN) }},
	{"nft_ct", "kmod-nft-core", func() bool { return lacksExpression("ct") }},
	{"nft_log", "kmod-nft-core", func() bool { return lacksExpression("log") }},
	{"nft_limit", "kmod-nft-core", func() bool { return lacksExpression("limit") }},
	{"nft_reject_inet", "kmod-nft-core", func() bool { return lacksExpression("reject") }},
	{"nft_nat", "kmod-nft-nat", func() bool { return lacksExpression("nat") }},
	{"nft_masq", "kmod-nft-nat", func() bool { return lacksExpression("masq") }},
	{"nfnetlink_log", "kmod-nfnetlink-log", func() bool { return lacksSubsystem(unix.NFNL_SUBSYS_ULOG, logPacket) }},
	{"nf_conntrack_netlink", "kmod-nf-conntrack-netlink", func() bool { return lacksSubsystem(unix.NFNL_SUBSYS_CTNETLINK, conntrackDying) }},
}

// Requests that a subsystem refuses, but with another error than its absence gives.
const (
	logPacket      = 0 // NFULNL_MSG_PACKET, which only the kernel may send
	conntrackDying = 6 // IPCTNL_MSG_CT_GET_DYING, which works only as a dump
)

const answerTimeout = 2 * time.Second

func checkModules(n *node) (findings []Finding) {
	if errors.Is(ask(unix.NETLINK_NETFILTER, netfilter(unix.NFNL_SUBSYS_NFTABLES, unix.NFT_MSG_GETGEN, 0)), unix.EPERM) {
		return []Finding{found(Warning, "sudo meshcluster doctor", "only root can check the kernel's modules")}
	}
	for _, m := range modules {
		if m.missing() {
			remedy := n.either(role.InstallCommand(string(n.root), m.pkg), "modprobe "+m.name)
			findings = append(findings, found(Fault, remedy, "the kernel lacks the module %s", m.name))
		}
	}
	return findings
}

// lacksLinkKind asks for a device whose name no device can have.
func lacksLinkKind(kind string) bool {
	info := attributes(text(unix.IFLA_INFO_KIND, kind))
	return errors.Is(ask(unix.NETLINK_ROUTE, netlink.Message{
		Header: netlink.Header{Type: unix.RTM_NEWLINK, Flags: netlink.Request | netlink.Acknowledge | netlink.Create | netlink.Excl},
		Data:   append(make([]byte, unix.SizeofIfInfomsg), attributes(text(unix.IFLA_IFNAME, "/"), nested(unix.IFLA_LINKINFO, info))...),
	}), unix.EOPNOTSUPP)
}

func lacksSubsystem(subsystem, request int) bool {
	err := ask(unix.NETLINK_NETFILTER, netfilter(subsystem, request, netlink.Acknowledge))
	return errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EPROTONOSUPPORT)
}

// lacksExpression tries a rule in a batch that has no end, and so is never
// committed. The kernel looks the expression up before it finds fault with its
// empty argument.
func lacksExpression(name string) bool {
	const nft, scratch = unix.NFNL_SUBSYS_NFTABLES, "meshcluster-doctor"
	begin := netfilter(0, unix.NFNL_MSG_BATCH_BEGIN, 0)
	begin.Data = []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, nft}
	expression := attributes(text(unix.NFTA_EXPR_NAME, name), nested(unix.NFTA_EXPR_DATA, attributes(netlink.Attribute{Type: 1})))
	return errors.Is(ask(unix.NETLINK_NETFILTER, begin,
		netfilter(nft, unix.NFT_MSG_NEWTABLE, netlink.Create, text(unix.NFTA_TABLE_NAME, scratch)),
		netfilter(nft, unix.NFT_MSG_NEWCHAIN, netlink.Create, text(unix.NFTA_CHAIN_TABLE, scratch), text(unix.NFTA_CHAIN_NAME, scratch)),
		netfilter(nft, unix.NFT_MSG_NEWRULE, netlink.Create|netlink.Acknowledge, text(unix.NFTA_RULE_TABLE, scratch), text(unix.NFTA_RULE_CHAIN, scratch),
			nested(unix.NFTA_RULE_EXPRESSIONS, attributes(nested(unix.NFTA_LIST_ELEM, expression)))),
	), unix.ENOENT)
}

// ask returns the error in the kernel's first answer.
func ask(protocol int, messages ...netlink.Message) error {
	c, err := netlink.Dial(protocol, nil)
	if err != nil {
		return err
	}
	defer c.Close()
	if err := c.SetDeadline(time.Now().Add(answerTimeout)); err != nil {
		return err
	}
	if _, err := c.SendMessages(messages); err != nil {
		return err
	}
	_, err = c.Receive()
	return err
}

func netfilter(subsystem, request int, flags netlink.HeaderFlags, attrs ...netlink.Attribute) netlink.Message {
	return netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(subsystem<<8 | request), Flags: netlink.Request | flags},
		Data:   slices.Concat([]byte{unix.NFPROTO_INET, unix.NFNETLINK_V0, 0, 0}, attributes(attrs...)),
	}
}

func attributes(attrs ...netlink.Attribute) []byte {
	b, _ := netlink.MarshalAttributes(attrs) // fails only on a wrong Length
	return b
}

func text(kind uint16, s string) netlink.Attribute {
	return netlink.Attribute{Type: kind, Data: append([]byte(s), 0)}
}

func nested(kind uint16, data []byte) netlink.Attribute {
	return netlink.Attribute{Type: netlink.Nested | kind, Data: data}
}
