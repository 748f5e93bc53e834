package pack

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
)

// Arch is one of OpenWrt's package architectures.
type Arch struct {
	Name   string
	goarch string
	cpu    string // Go's setting for the oldest CPU that bears the name
}

// Arches are those that we build for.
var Arches = []Arch{
	{"mips_24kc", "mips", "GOMIPS=softfloat"},
	{"mipsel_24kc", "mipsle", "GOMIPS=softfloat"},
	{"mipsel_mips32", "mipsle", "GOMIPS=softfloat"},
	{"arm_cortex-a7_neon-vfpv4", "arm", "GOARM=7"},
	{"aarch64_cortex-a53", "arm64", "GOARM64=v8.0"},
	{"x86_64", "amd64", "GOAMD64=v1"},
}

// buildFlags turn inlining off: it costs flash, and no client's packet passes through Go.
var buildFlags = []string{"-trimpath", "-buildvcs=false", "-gcflags=all=-l", "-ldflags=-s -w -buildid="}

// Compile returns the static executable, built from a checkout.
func (a Arch) Compile(checkout string) ([]byte, error) {
	dir, err := os.MkdirTemp("", "meshpack")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	program := filepath.Join(dir, "meshcluster")

	build := exec.Command("go", slices.Concat([]string{"build"}, buildFlags, []string{"-o", program, "./cmd/meshcluster"})...)
	build.Dir = filepath.Join(checkout, "src")
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH="+a.goarch, a.cpu)
	if output, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("compile for %s: %w\n%s", a.Name, err, output)
	}
	return os.ReadFile(program)
}
