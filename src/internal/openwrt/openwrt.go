// Package openwrt fits a node into OpenWrt's network, firewall and DHCP
// configuration, and takes it out again.
//
// Every function takes the folder that stands for "/". Any number of processes
// may call them at once.
package openwrt

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"meshcluster/internal/config"
)

// patience bounds a run of one of OpenWrt's programs.
const patience = time.Minute

// Platform tells OpenWrt from any other Linux.
func Platform(root string) config.Platform {
	if exists(under(root, "etc/openwrt_release")) {
		return config.OpenWrt
	}
	return config.Linux
}

func under(root, path string) string { return filepath.Join(cmp.Or(root, "/"), path) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func run(root, program string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, under(root, program), args...)
	cmd.Stderr, cmd.WaitDelay = &stderr, time.Second
	out, err := cmd.Output()
	if err != nil && (cmd.ProcessState == nil || !cmd.ProcessState.Success()) {
		return nil, fmt.Errorf("%s %s: %w: %s", cmd.Path, strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return out, nil
}
