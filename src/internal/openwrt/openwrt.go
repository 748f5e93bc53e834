// Package openwrt fits a node into OpenWrt's network, firewall and DHCP
// configuration, and takes it out again.
//
// Every function takes the folder that stands for "/".
package openwrt

import (
	"cmp"
	"os"
	"path/filepath"

	"meshcluster/internal/config"
)

// Platform tells OpenWrt from any other Linux.
func Platform(root string) config.Platform {
	if _, err := os.Stat(under(root, "etc/openwrt_release")); err != nil {
		return config.Linux
	}
	return config.OpenWrt
}

func under(root, path string) string { return filepath.Join(cmp.Or(root, "/"), path) }
