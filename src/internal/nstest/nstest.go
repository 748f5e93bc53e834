// Package nstest gives tests network namespaces of their own, with no route
// out and, where the kernel allows user namespaces, without root.
package nstest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
)

const insideVariable = "MESHCLUSTER_TEST_NAMESPACE"

var errUnavailable = errors.New("TestMain does not call nstest.Main")

// Main is the whole of a TestMain. It runs the tests again in a private network
// namespace. If there can be none, it runs them here, and Require skips.
func Main(m *testing.M) {
	if os.Getenv(insideVariable) != "" {
		errUnavailable = nil
		os.Exit(m.Run())
	}
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Args[0] = os.Args[0]
	cmd.Env = append(os.Environ(), insideVariable+"=1")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	runtime.LockOSThread() // Pdeathsig follows the thread
	if errUnavailable = cmd.Start(); errUnavailable != nil {
		os.Exit(m.Run())
	}
	if err := cmd.Wait(); err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(cmd.ProcessState.ExitCode())
}

// Require skips a test unless the process has a private network namespace.
func Require(t testing.TB) {
	t.Helper()
	if errUnavailable != nil {
		t.Skipf("needs a network namespace: %v", errUnavailable)
	}
}

// Namespace is a network namespace that lasts as long as a test.
type Namespace struct{ handle netns.NsHandle }

// New makes a namespace with nothing but lo, which is up.
func New(t testing.TB) *Namespace {
	t.Helper()
	Require(t)
	var n Namespace
	err := onSpareThread(func() (err error) {
		if n.handle, err = netns.New(); err != nil {
			return err
		}
		return up("lo")
	})
	if errors.Is(err, os.ErrPermission) {
		t.Skipf("needs a network namespace: %v", err)
	} else if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = n.handle.Close() })
	return &n
}

// Do runs f in the namespace. Sockets that f opens stay there; goroutines that
// it starts do not. It runs in another goroutine, so it must not call t.Fatal.
func (n *Namespace) Do(f func() error) error {
	return onSpareThread(func() error {
		if err := netns.Set(n.handle); err != nil {
			return err
		}
		return f()
	})
}

// Connect joins two namespaces by a veth pair, and brings both ends up.
func Connect(t testing.TB, a *Namespace, aDevice string, b *Namespace, bDevice string) {
	t.Helper()
	pair := netlink.NewVeth(netlink.NewLinkAttrs())
	pair.Name, pair.PeerName, pair.PeerNamespace = aDevice, bDevice, netlink.NsFd(b.handle)
	err := errors.Join(
		a.Do(func() error { return errors.Join(netlink.LinkAdd(pair), up(aDevice)) }),
		b.Do(func() error { return up(bDevice) }))
	if err != nil {
		t.Fatalf("connect %s to %s: %v", aDevice, bDevice, err)
	}
}

func up(device string) error {
	return netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: device}})
}

// onSpareThread runs f on a thread that ends with it.
func onSpareThread(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		done <- f()
	}()
	return <-done
}
