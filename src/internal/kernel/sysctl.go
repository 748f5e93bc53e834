package kernel

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const ipv6Forwarding = "ipv6/conf/all/forwarding"

func (k *Kernel) setSysctls() error {
	s := &k.sysctls
	s.errs = nil
	for _, name := range k.Backbone {
		s.set("ipv6/conf/"+name+"/disable_ipv6", "0")
	}
	if k.Self == 0 {
		return errors.Join(s.errs...)
	}

	s.remember("ipv4/conf/all/accept_redirects") // the next one overwrites it
	s.set("ipv4/ip_forward", "1")
	// Tunnels learn of a narrow link further on as a path MTU.
	s.set("ipv4/ip_forward_use_pmtu", "1")
	// An error for the outside then has the uplink's address, and leaves by it.
	s.set("ipv4/icmp_errors_use_inbound_ifaddr", "1")
	// Each device's own value now decides.
	s.set("ipv4/conf/all/send_redirects", "0")

	dedicated := k.dedicated()
	wasHost := s.remember(ipv6Forwarding) == "0"
	for _, name := range slices.Sorted(maps.Keys(k.links)) {
		ipv4, ipv6 := "ipv4/conf/"+name+"/", "ipv6/conf/"+name+"/"
		tunnel := isTunnel(name, k.links[name])
		inner := tunnel || slices.Contains(k.Access, name)
		set := s.set
		if tunnel {
			set = s.write // its values go with it
		}
		if inner {
			set(ipv6+"disable_ipv6", "0")
			set(ipv4+"send_redirects", "0")
		}
		if inner || slices.Contains(k.uplinkNames(), name) {
			set(ipv4+"forwarding", "1")
			// A strict filter knows nothing of pinned connections or a second uplink.
			if max(readSysctl(ipv4+"rp_filter"), readSysctl("ipv4/conf/all/rp_filter")) == "1" {
				set(ipv4+"rp_filter", "2")
			}
		}
		// Forwarding would stop the operator's devices from heeding their routers.
		if wasHost && !inner && name != "lo" && !slices.Contains(dedicated, name) && readSysctl(ipv6+"accept_ra") == "1" {
			set(ipv6+"accept_ra", "2")
		}
	}
	s.set(ipv6Forwarding, "1")
	return errors.Join(s.errs...)
}

// sysctls changes the values under /proc/sys/net, and can change them back.
// Those of a device that is missing are passed over.
type sysctls struct {
	originals []string // "key=value", oldest first
	errs      []error
}

func (s *sysctls) set(key, value string) {
	if readSysctl(key) != value {
		s.remember(key)
		s.write(key, value)
	}
}

// remember returns the value that restore will give the key.
func (s *sysctls) remember(key string) string {
	// Devices that have gone are forgotten, which bounds the list.
	s.originals = slices.DeleteFunc(slices.Clone(s.originals), func(o string) bool {
		key, _ := splitOriginal(o)
		return readSysctl(key) == ""
	})
	for _, o := range s.originals {
		if k, value := splitOriginal(o); k == key {
			return value
		}
	}
	value := readSysctl(key)
	if value != "" {
		s.originals = append(s.originals, key+"="+value)
	}
	return value
}

func (s *sysctls) restore() error {
	s.errs = nil
	for _, o := range slices.Backward(s.originals) {
		s.write(splitOriginal(o))
	}
	return errors.Join(s.errs...)
}

// write spares a value that is right: some writes have side effects, and a
// container may forbid them all.
func (s *sysctls) write(key, value string) {
	if now := readSysctl(key); now == value || now == "" {
		return
	}
	if err := os.WriteFile(sysctlPath(key), []byte(value), 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.errs = append(s.errs, err)
	}
}

func splitOriginal(o string) (key, value string) {
	i := strings.LastIndexByte(o, '=')
	return o[:max(i, 0)], o[i+1:]
}

// readSysctl returns nothing for a key that does not exist.
func readSysctl(key string) string {
	value, _ := os.ReadFile(sysctlPath(key))
	return strings.TrimSpace(string(value))
}

func sysctlPath(key string) string { return "/proc/sys/net" + filepath.Clean("/"+key) }
