package rtnl

import (
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
)

// Rule is one of our policy routing rules. A zero selector matches everything.
type Rule struct {
	Family     mesh.Family
	Priority   uint32
	From, To   netip.Prefix
	Input      string // "lo" for this node's own packets
	Mark, Mask uint32
	Table      uint32 // zero makes the destination unreachable
	NoDefault  bool   // pass over the table's default route
}

// A rule's header has the size and much of the layout of a route's.
const sizeofRule = unix.SizeofRtMsg

// Rules lists our rules.
func (c Conn) Rules() ([]Rule, error) { return dump(c, unix.RTM_GETRULE, sizeofRule, ParseRule) }

// Slot implements Object. No rule replaces another.
func (r Rule) Slot() Object { return r }

func (r Rule) String() string {
	s := fmt.Sprintf("%v rule %d", r.Family, r.Priority)
	if r.From.IsValid() {
		s += " from " + r.From.String()
	}
	if r.To.IsValid() {
		s += " to " + r.To.String()
	}
	if r.Input != "" {
		s += " iif " + r.Input
	}
	if r.Mask != 0 {
		s += fmt.Sprintf(" mark %#x/%#x", r.Mark, r.Mask)
	}
	if r.Table == 0 {
		return s + " unreachable"
	}
	if r.NoDefault {
		s += " no default"
	}
	return fmt.Sprintf("%s table %d", s, r.Table)
}

func (r Rule) message() (netlink.HeaderType, []byte) {
	header := make([]byte, sizeofRule)
	header[0], header[7] = unix.AF_INET, unix.FR_ACT_UNREACHABLE
	header[1], header[2] = uint8(max(r.To.Bits(), 0)), uint8(max(r.From.Bits(), 0))
	if r.Family == mesh.IPv6 {
		header[0] = unix.AF_INET6
	}
	e := netlink.NewAttributeEncoder()
	e.Uint8(unix.FRA_PROTOCOL, Protocol)
	e.Uint32(unix.FRA_PRIORITY, r.Priority)
	putAddr(e, unix.FRA_SRC, r.From.Addr())
	putAddr(e, unix.FRA_DST, r.To.Addr())
	if r.Input != "" {
		e.String(unix.FRA_IIFNAME, r.Input)
	}
	if r.Mask != 0 {
		e.Uint32(unix.FRA_FWMARK, r.Mark)
		e.Uint32(unix.FRA_FWMASK, r.Mask)
	}
	if r.Table != 0 {
		header[7] = unix.FR_ACT_TO_TBL
		e.Uint32(unix.FRA_TABLE, r.Table)
	}
	if r.NoDefault {
		e.Uint32(unix.FRA_SUPPRESS_PREFIXLEN, 0)
	}
	return unix.RTM_NEWRULE, encode(header, e)
}

// ParseRule decodes a rule message, and reports whether the rule is ours.
func ParseRule(message []byte) (r Rule, ours bool) {
	d, ok := attributes(message, sizeofRule)
	if !ok {
		return Rule{}, false
	}
	if message[0] == unix.AF_INET6 {
		r.Family = mesh.IPv6
	}
	for d.Next() {
		switch d.Type() {
		case unix.FRA_PROTOCOL:
			ours = d.Uint8() == Protocol
		case unix.FRA_PRIORITY:
			r.Priority = d.Uint32()
		case unix.FRA_DST:
			r.To = netip.PrefixFrom(getAddr(d), int(message[1]))
		case unix.FRA_SRC:
			r.From = netip.PrefixFrom(getAddr(d), int(message[2]))
		case unix.FRA_IIFNAME:
			r.Input = d.String()
		case unix.FRA_FWMARK:
			r.Mark = d.Uint32()
		case unix.FRA_FWMASK:
			r.Mask = d.Uint32()
		case unix.FRA_TABLE:
			r.Table = d.Uint32()
		case unix.FRA_SUPPRESS_PREFIXLEN:
			r.NoDefault = d.Uint32() == 0
		}
	}
	return r, ours && d.Err() == nil
}
