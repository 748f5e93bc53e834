package lab

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"
)

// stopPatience is how long a process may take to obey a signal.
const stopPatience = 20 * time.Second

// A Process is a program that runs in the background inside a host.
type Process struct {
	*os.Process
	done chan struct{}
	err  error
}

// Spawn starts a program inside a host, and appends its output to the file
// log. It runs until it is stopped or the lab is closed.
func (l *Lab) Spawn(h *Host, log string, args ...string) (*Process, error) {
	file, err := os.OpenFile(log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	cmd := h.Command(args...)
	cmd.Stdout, cmd.Stderr = file, file
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for the lab alone
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{Process: cmd.Process, done: make(chan struct{})}
	go func() {
		p.err = cmd.Wait()
		close(p.done)
	}()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.processes = append(l.processes, p)
	return p, nil
}

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// CPU is the processor time that the process has used.
func (p *Process) CPU() (time.Duration, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.Pid))
	if err != nil {
		return 0, err
	}
	const userField, tick = 11, 10 * time.Millisecond // counted from the end of the name
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	var user, system int64
	_, err = fmt.Sscan(fields[userField]+" "+fields[userField+1], &user, &system)
	return time.Duration(user+system) * tick, err
}

// Stop sends a signal and waits for the end. Unless the signal is SIGKILL, any
// exit status but 0 is an error.
func (p *Process) Stop(signal syscall.Signal) error {
	_ = p.Signal(signal) // fails only if it has ended
	select {
	case <-p.done:
	case <-time.After(stopPatience):
		return fmt.Errorf("still running %v after the signal %q", stopPatience, signal)
	}
	if signal == syscall.SIGKILL {
		return nil
	}
	return p.err
}
