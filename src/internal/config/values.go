package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"meshcluster/internal/uci"
)

const (
	maxName       = 63 // bytes, as for a DNS label
	maxDeviceName = 15 // bytes: the kernel's IFNAMSIZ, less the NUL

	minLeaseSeconds = 2 * 60 // as in dnsmasq
	maxLeaseSeconds = 365 * 24 * 60 * 60
)

// CheckName says whether a node or a mesh may have this name.
func CheckName(name string) error {
	var fault string
	switch {
	case strings.TrimSpace(name) == "":
		fault = "is empty"
	case len(name) > maxName:
		fault = fmt.Sprintf("is %d bytes long", len(name))
	case !utf8.ValidString(name):
		fault = "is not UTF-8"
	case strings.ContainsFunc(name, func(c rune) bool { return !unicode.IsPrint(c) }):
		fault = "has an unprintable character"
	default:
		return nil
	}
	return fmt.Errorf("%s %s; allowed: 1 to %d bytes of printable UTF-8", uci.Excerpt(name), fault, maxName)
}

func label(text string) (string, error) { return text, CheckName(text) }

// deviceName follows the kernel's dev_valid_name.
func deviceName(text string) (string, error) {
	forbidden := func(c rune) bool { return c <= ' ' || c > '~' || strings.ContainsRune("/:%", c) }
	if text == "" || len(text) > maxDeviceName || text == "." || text == ".." || strings.ContainsFunc(text, forbidden) {
		return "", fmt.Errorf("%s is not a device name; allowed: one name as \"ip link\" shows it, of 1 to %d ASCII characters and no space, /, : or %%",
			uci.Excerpt(text), maxDeviceName)
	}
	return text, nil
}

func onOrOff(text string) (bool, error) {
	value, ok := uci.Bool(text)
	if !ok {
		return false, uci.Unknown("value", text, strings.Fields("1 yes on true enabled 0 no off false disabled"))
	}
	return value, nil
}

func oneOf[T ~string](choices ...T) parser[T] {
	return func(text string) (T, error) {
		var names []string
		for _, choice := range choices {
			if strings.EqualFold(text, string(choice)) {
				return choice, nil
			}
			names = append(names, string(choice))
		}
		return "", uci.Unknown("value", text, names)
	}
}

func medium(text string) (Medium, error) {
	name, err := oneOf(mediumNames...)(text)
	if err != nil {
		return Detect, err
	}
	return Medium(slices.Index(mediumNames, name)), nil
}

func protocol(text string) (string, error) {
	if strings.EqualFold(text, "olsr") {
		return "", errors.New("this version does not support OLSR; use 'aodv' or leave the option out")
	}
	return oneOf("aodv")(text)
}

func hostAddress(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil || !addr.Is4() || !unicast(netip.PrefixFrom(addr, 32)) {
		return addr, fmt.Errorf("%s is not the address of another host; allowed: a unicast IPv4 address such as 192.0.2.1", uci.Excerpt(text))
	}
	return addr, nil
}

func addressRange(minBits, maxBits int) parser[netip.Prefix] {
	return func(text string) (netip.Prefix, error) {
		var fault string
		switch p, err := netip.ParsePrefix(text); {
		case err != nil || !p.Addr().Is4():
			fault = "is not an IPv4 range"
		case p.Bits() < minBits:
			fault = "is too large"
		case p.Bits() > maxBits:
			fault = "is too small"
		case !unicast(p):
			fault = "holds reserved addresses"
		case p != p.Masked():
			fault = fmt.Sprintf("does not start at the range's first address (did you mean \"%v\"?)", p.Masked())
		default:
			return p, nil
		}
		return netip.Prefix{}, fmt.Errorf("%s %s; allowed: a /%d to /%d such as 10.50.0.0/16", uci.Excerpt(text), fault, minBits, maxBits)
	}
}

// unicast says whether all of an IPv4 prefix can be routed to hosts.
func unicast(p netip.Prefix) bool {
	reserved := []string{"0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3"}
	return !slices.ContainsFunc(reserved, func(r string) bool { return netip.MustParsePrefix(r).Overlaps(p) })
}

// leaseTime takes dnsmasq's spellings, which OpenWrt's users know.
func leaseTime(text string) (uint32, error) {
	units := map[string]uint64{"": 1, "s": 1, "m": 60, "h": 60 * 60, "d": 24 * 60 * 60, "w": 7 * 24 * 60 * 60}
	unit := strings.TrimLeft(text, "0123456789")
	n, err := strconv.ParseUint(strings.TrimSuffix(text, unit), 10, 32)
	seconds := n * units[strings.ToLower(strings.TrimSpace(unit))]
	if err != nil || seconds < minLeaseSeconds || seconds > maxLeaseSeconds {
		return 0, fmt.Errorf("%s is not a lease time; allowed: 2m to 365d, as seconds or a whole number with s, m, h, d or w", uci.Excerpt(text))
	}
	return uint32(seconds), nil
}
