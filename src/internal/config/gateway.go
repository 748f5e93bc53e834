package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"meshcluster/internal/uci"
)

// The values of the options that concern gateways.

const (
	maxWeight       = 100
	minCapacityKbit = 10
	maxCapacityKbit = 100_000_000
)

func hostOfEitherFamily(text string) (netip.Addr, error) {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Is6() && !addr.Is4In6() && addr.Zone() == "" && addr.IsGlobalUnicast() {
		return addr, nil
	}
	addr, err := hostAddress(text)
	if err != nil {
		err = fmt.Errorf("%w, or an IPv6 one", err)
	}
	return addr, err
}

// offOrOn reads a switch whose field says the opposite.
func offOrOn(text string) (bool, error) {
	on, err := onOrOff(text)
	return !on && err == nil, err
}

func perClient(text string) (bool, error) {
	unit, err := oneOf("connection", "client")(text)
	return unit == "client", err
}

func weight(text string) (uint8, error) {
	n, err := strconv.ParseUint(text, 10, 8)
	if err != nil || n < 1 || n > maxWeight {
		return 0, fmt.Errorf("%s is not a weight; allowed: a whole number from 1 to %d", uci.Excerpt(text), maxWeight)
	}
	return uint8(n), nil
}

// capacity takes Mbit/s, or a number with a unit as tc spells it.
func capacity(text string) (uint32, error) {
	units := map[string]float64{"kbit": 1, "mbit": 1000, "gbit": 1000 * 1000}
	unit := strings.TrimLeft(text, "0123456789.")
	n, err := strconv.ParseFloat(strings.TrimSuffix(text, unit), 64)
	kbit := n * units[cmp.Or(strings.TrimSuffix(strings.ToLower(strings.TrimSpace(unit)), "/s"), "mbit")]
	if err != nil || kbit < minCapacityKbit || kbit > maxCapacityKbit {
		return 0, fmt.Errorf("%s is not a capacity; allowed: Mbit/s such as 20 or 2.5, or a number with kbit, mbit or gbit", uci.Excerpt(text))
	}
	return uint32(kbit), nil
}

func network(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	var fault string
	switch {
	case err != nil || p.Addr().Is4In6():
		fault = "is not a network"
	case p.Bits() < 8:
		fault = "is too large"
	case p.Addr().Is4() && !unicast(p) || !p.Addr().IsGlobalUnicast():
		fault = "holds reserved addresses"
	case p != p.Masked():
		fault = fmt.Sprintf("does not start at the network's first address (did you mean \"%v\"?)", p.Masked())
	default:
		return p, nil
	}
	return netip.Prefix{}, fmt.Errorf("%s %s; allowed: a /8 or smaller such as 192.168.5.0/24 or 2001:db8:5::/64", uci.Excerpt(text), fault)
}

func globalSubnet(text string) (netip.Prefix, error) {
	if p, err := network(text); err == nil && p.Addr().Is6() && p.Bits() == 64 {
		return p, nil
	}
	return netip.Prefix{}, fmt.Errorf("%s is not an IPv6 subnet; allowed: a /64 such as 2001:db8:5::/64", uci.Excerpt(text))
}
