//go:build vm

// Package vm holds the end-to-end tests that need more than a build machine's
// kernel may have. "ci/test-vm radio" builds them and the daemon, and runs them
// in ci/vm/radio-vm, where modules load on demand.
package vm

import (
	"context"
	"fmt"
	"os"
	"testing"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

const patience = 5 * time.Minute // for a whole test, on an emulated CPU

func TestMain(m *testing.M) {
	status, err := lab.Isolate(m.Run)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(status)
}

// newLab builds a lab and starts no daemon. A test that fails shows their logs.
func newLab(t *testing.T, top topology.Topology) (context.Context, *lab.Lab) {
	t.Helper()
	executable := os.Getenv("MESHCLUSTER")
	if executable == "" {
		t.Fatal("run these tests with: ci/test-vm radio")
	}
	l, err := lab.New(top, executable)
	check(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(func() {
		cancel()
		for _, n := range l.Nodes {
			if log, err := os.ReadFile(n.LogFile()); err == nil && t.Failed() {
				t.Logf("%s:\n%s", n.Name, log)
			}
		}
		check(t, l.Close())
	})
	return ctx, l
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
