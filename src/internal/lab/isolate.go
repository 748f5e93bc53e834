package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

const isolatedVariable = "MESHLAB_ISOLATED"

// Isolated reports whether this process is the copy that Isolate started.
func Isolated() bool { return os.Getpid() == 1 && os.Getenv(isolatedVariable) != "" }

// Isolate runs main in a copy of this program, with the same arguments, and
// returns its exit status. The copy has a network of its own with no way out,
// its own /run, and is the first process of a PID namespace. So when either
// process ends, however it ends, the kernel removes all that a lab consists of.
func Isolate(main func() int) (int, error) {
	if !Isolated() {
		return runCopy()
	}
	if err := furnish(); err != nil {
		return 1, unprivileged(err)
	}
	return main(), nil
}

func runCopy() (int, error) {
	cmd := exec.Command("/proc/self/exe")
	cmd.Args = os.Args
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	// Debian keeps nft and tc off the PATH of ordinary users.
	cmd.Env = append(os.Environ(), isolatedVariable+"=1", "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWPID,
		Pdeathsig:  unix.SIGKILL,
	}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= unix.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}

	// The parent in Pdeathsig is the thread, which therefore has to stay.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGQUIT)
	defer signal.Stop(signals)
	if err := cmd.Start(); err != nil {
		return 1, unprivileged(err)
	}
	done := make(chan error)
	go func() { done <- cmd.Wait() }()
	for {
		select {
		case s := <-signals:
			_ = cmd.Process.Signal(s) // fails only if it has just ended
		case err := <-done:
			if cmd.ProcessState.Exited() {
				return cmd.ProcessState.ExitCode(), nil
			}
			return 1, err
		}
	}
}

// furnish hides the host's /run, and with it the sockets of its services.
func furnish() error {
	for _, m := range []struct {
		target, kind string
		flags        uintptr
	}{
		{"/", "", unix.MS_REC | unix.MS_PRIVATE},
		{"/proc", "proc", unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC},
		{"/run", "tmpfs", unix.MS_NOSUID | unix.MS_NODEV},
	} {
		if err := unix.Mount(m.kind, m.target, m.kind, m.flags, ""); err != nil {
			return fmt.Errorf("mount %s: %w", m.target, err)
		}
	}
	return os.Mkdir(namespaceDir, 0o755)
}

func unprivileged(err error) error {
	if errors.Is(err, os.ErrPermission) || errors.Is(err, unix.ENOSPC) {
		return fmt.Errorf("this system does not let you make namespaces: use sudo, or in a container --privileged (%w)", err)
	}
	return err
}
