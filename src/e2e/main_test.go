// Package e2e tests the built programs from outside, in labs. The tests wait
// for conditions; how long those take is for the benchmarks to say.
package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"

	"meshcluster/internal/lab"
)

const builtVariable = "MESHCLUSTER_E2E_BUILT"

// The programs under test.
var (
	shipped string // meshcluster as routers get it
	daemon  string // the same, with the race detector if the tests have it
	meshlab string
)

func TestMain(m *testing.M) {
	status, err := run(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(status)
}

func run(m *testing.M) (int, error) {
	// Building may download modules, so it comes before isolation.
	if !lab.Isolated() {
		dir, err := os.MkdirTemp("", "meshcluster-e2e")
		if err != nil {
			return 1, err
		}
		defer os.RemoveAll(dir)
		os.Setenv(builtVariable, dir)
		if err := build(dir); err != nil {
			return 1, err
		}
	}
	dir := os.Getenv(builtVariable)
	shipped, daemon, meshlab = dir+"/meshcluster", dir+"/meshcluster", dir+"/meshlab"
	if racing() {
		daemon = dir + "/race/meshcluster"
		os.Setenv("GORACE", "halt_on_error=1 atexit_sleep_ms=0")
	}
	// The tests mostly wait, so more can run at once than there are cores.
	if err := flag.Set("test.parallel", "6"); err != nil {
		return 1, err
	}
	return lab.Isolate(m.Run)
}

func racing() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func build(dir string) error {
	goBuild := func(cgo string, args ...string) error {
		cmd := exec.Command("go", append([]string{"build"}, args...)...)
		cmd.Env, cmd.Stderr = append(os.Environ(), "CGO_ENABLED="+cgo), os.Stderr
		return cmd.Run()
	}
	if err := goBuild("0", "-trimpath", "-o", dir, "../cmd/meshcluster", "../cmd/meshlab"); err != nil || !racing() {
		return err
	}
	return goBuild("1", "-race", "-o", filepath.Join(dir, "race/meshcluster"), "../cmd/meshcluster")
}
