package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"meshcluster/internal/lab"
)

// controlSocket is in the lab's private /run. From outside it is reached by
// way of /proc/PID/root, so the kernel keeps other users out, and nothing is
// left behind.
const controlSocket = "/run/meshlab.sock"

// A request is a JSON array: the name of an action and its arguments. The
// reply leaves to the caller what needs its terminal or its directory.
type reply struct {
	Error  string
	Output string
	File   string   // where Output goes, if not to standard output
	Enter  []string // the words that run a command in a host
	Path   string   // a directory for the front of that command's PATH
	Root   string   // and its $ROOT
}

// serve carries out one request at a time until ctx ends.
func serve(ctx context.Context, l *lab.Lab, ready func()) error {
	listener, err := net.Listen("unix", controlSocket)
	if err != nil {
		return err
	}
	ready()
	failed := make(chan error, 1)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				failed <- err
				return
			}
			answer(conn, l)
		}
	}()
	select {
	case <-ctx.Done():
		return nil
	case err := <-failed:
		return err
	}
}

// answer ignores errors on conn: they mean that the caller has gone.
func answer(conn net.Conn, l *lab.Lab) {
	const maxRequest = 1 << 20
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	var words []string
	if json.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&words) != nil || len(words) == 0 {
		return
	}
	r := reply{Error: "this lab runs another version of meshlab"}
	if a, ok := findAction(words[0]); ok && a.accepts(words[1:]) {
		var err error
		if r, err = a.do(l, words[1:]); err != nil {
			r.Error = err.Error()
		}
	}
	_ = json.NewEncoder(conn).Encode(r)
}

// request has a running lab carry the action out.
func (a action) request(args []string) (err error) {
	flags := newFlags(a.name+" [--lab PID] "+a.arguments, "In a running lab: "+a.summary+".")
	pid := flags.Int("lab", 0, "the lab's `PID`, if several are running")
	if a.takesCommand() {
		args, err = parseLeading(flags, args)
	} else {
		args, err = parse(flags, args)
	}
	if err != nil {
		return err
	}
	if !a.accepts(args) {
		return misuse(flags, "want "+cmp.Or(a.arguments, "no argument"))
	}
	proc, err := findLab(*pid)
	if err != nil {
		return err
	}
	r, err := exchange(proc, append([]string{a.name}, args...))
	switch {
	case err != nil:
		return err
	case r.Error != "":
		return errors.New(r.Error)
	case r.Enter != nil:
		return enter(proc, r, args[0], args[1:])
	case r.File != "":
		return os.WriteFile(r.File, []byte(r.Output), 0o666)
	}
	_, err = fmt.Print(r.Output)
	return err
}

func exchange(proc string, words []string) (r reply, err error) {
	conn, err := net.Dial("unix", proc+"/root"+controlSocket)
	if err != nil {
		return r, err
	}
	defer conn.Close()
	if err := cmp.Or(json.NewEncoder(conn).Encode(words), json.NewDecoder(conn).Decode(&r)); err != nil {
		return r, fmt.Errorf("the lab did not answer: %w", err)
	}
	return r, nil
}

// findLab returns the /proc directory of the only lab, or of the one that pid
// is or has started.
func findLab(pid int) (string, error) {
	procs, err := filepath.Glob("/proc/[0-9]*")
	if err != nil {
		return "", err
	}
	var found, list []string
	for _, proc := range procs {
		if _, err := os.Stat(proc + "/root" + controlSocket); err != nil {
			continue
		}
		// The daemons see the socket too, but a lab is the first in its namespace.
		if ids := processStatus(proc, "NSpid"); len(ids) == 0 || ids[len(ids)-1] != "1" {
			continue
		}
		id := strconv.Itoa(pid)
		if pid == 0 || id == filepath.Base(proc) || id == strings.Join(processStatus(proc, "PPid"), "") {
			words, _ := os.ReadFile(proc + "/cmdline") // only a hint
			found = append(found, proc)
			list = append(list, fmt.Sprintf("  --lab %s  %s", filepath.Base(proc), strings.ReplaceAll(string(words), "\x00", " ")))
		}
	}
	switch {
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return "", errors.New("several labs are running; choose one:\n" + strings.Join(list, "\n"))
	case pid != 0:
		return "", fmt.Errorf("process %d is not a running lab of yours", pid)
	}
	return "", errors.New("no lab of yours is running; start one with: meshlab run grid:3x3")
}

func processStatus(proc, field string) []string {
	status, _ := os.ReadFile(proc + "/status") // a process that has ended has none
	_, rest, _ := strings.Cut(string(status), "\n"+field+":")
	line, _, _ := strings.Cut(rest, "\n")
	return strings.Fields(line)
}

// enter replaces this process with a command, or a shell, in one of the lab's
// hosts. It joins the lab's PID namespace, and so ends with the lab.
func enter(proc string, r reply, host string, command []string) error {
	nsenter, err := exec.LookPath("nsenter")
	if err != nil {
		return fmt.Errorf("%w; install the package util-linux", err)
	}
	args := []string{"nsenter", "--target", filepath.Base(proc), "--mount", "--pid", "--wd=."}
	theirs, _ := os.Readlink(proc + "/ns/user") // absent in a kernel without them
	if ours, _ := os.Readlink("/proc/self/ns/user"); ours != theirs {
		args = append(args, "--user")
		if os.Geteuid() != 0 {
			args = append(args, "--preserve-credentials")
		}
	}
	path := strings.TrimPrefix(r.Path+":"+os.Getenv("PATH")+":/usr/sbin:/sbin", ":")
	args = append(args, "env", "PATH="+path, "ROOT="+r.Root, "PS1="+host+"# ")
	if len(command) == 0 {
		// The user's start-up files would replace the prompt and PATH.
		command = []string{"sh"}
		if _, err := exec.LookPath("bash"); err == nil {
			command = []string{"bash", "--norc"}
		}
	}
	return syscall.Exec(nsenter, append(append(args, r.Enter...), command...), os.Environ())
}
