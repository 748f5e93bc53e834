//go:build openwrt

// Package openwrt tests the packages inside real OpenWrt systems. It is run by
// ci/test-openwrt.
package openwrt

import (
	"context"
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"meshcluster/internal/lab"
)

const patience = 2 * time.Minute

var (
	rootfs = flag.String("rootfs", "", "an x86-64 OpenWrt root file system")
	feeds  = flag.String("feeds", "", "a folder with the feeds of releases 1 and 2")
	flash  = flag.String("flash", "", "an empty folder, for the copies")
)

func TestMain(m *testing.M) {
	if flag.Parse(); *rootfs == "" || *feeds == "" || *flash == "" {
		fmt.Fprintln(os.Stderr, "Use: make test-openwrt ROOTFS=DIR")
		os.Exit(2)
	}
	status, err := lab.Isolate(m.Run)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(status)
}

func await(t *testing.T, check func() error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	must(t, lab.Await(ctx, check))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
