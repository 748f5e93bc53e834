package ubus

import (
	"bufio"
	"bytes"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

var record = flag.Bool("record", false, "write "+sampleFile)

// realBus is a ubusd of the test's own.
type realBus struct {
	*testing.T
	path string
	stop func()
}

func (b *realBus) start() {
	cmd := exec.Command("ubusd", "-A", b.TempDir(), "-s", b.path)
	must(b, cmd.Start())
	b.stop = func() {
		_, _ = cmd.Process.Kill(), cmd.Wait() // it may have been stopped before
	}
	b.Cleanup(b.stop)
	b.await("list")
}

func (b *realBus) command(args ...string) *exec.Cmd {
	return exec.CommandContext(b.Context(), "ubus", append([]string{"-S", "-s", b.path}, args...)...)
}

func (b *realBus) await(args ...string) {
	for deadline := time.Now().Add(time.Minute); b.command(args...).Run() != nil; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.Fatalf("ubus %v goes on failing", args)
		}
	}
}

// tap passes connections on to the bus, and writes down their messages.
func (b *realBus) tap() (path string, transcript func() []byte) {
	path = b.path + ".tap"
	l, err := net.Listen("unix", path)
	must(b, err)
	b.Cleanup(func() { l.Close() })
	var mu sync.Mutex
	var lines []byte
	pass := func(arrow string, from, to net.Conn) {
		defer to.Close()
		for {
			var raw bytes.Buffer
			if _, err := readMessage(io.TeeReader(from, &raw)); err != nil {
				return
			}
			mu.Lock()
			lines = fmt.Appendf(lines, "%s %x\n", arrow, raw.Bytes())
			mu.Unlock()
			if _, err := raw.WriteTo(to); err != nil {
				return
			}
		}
	}
	go func() {
		for near, err := l.Accept(); err == nil; near, err = l.Accept() {
			if far, err := net.Dial("unix", b.path); err != nil {
				near.Close()
			} else {
				go pass("<", far, near)
				go pass(">", near, far)
			}
		}
	}()
	return path, func() []byte {
		mu.Lock()
		defer mu.Unlock()
		return lines
	}
}

// hear returns the first event that reaches a listener.
func (b *realBus) hear(o *Object) string {
	cmd := b.command("-t", "60", "listen", "sample.*")
	out, err := cmd.StdoutPipe()
	must(b, err)
	must(b, cmd.Start())
	b.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	heard := make(chan string)
	go func() {
		line, _ := bufio.NewReader(out).ReadString('\n')
		heard <- line
	}()
	for {
		select {
		case line := <-heard:
			return line
		case <-time.After(100 * time.Millisecond): // it does not say when it is listening
			o.Emit("news", sampleEvent)
		}
	}
}

func TestRealUbusd(t *testing.T) {
	if _, err := exec.LookPath("ubusd"); err != nil || os.Getuid() != 0 {
		t.Skip("needs OpenWrt's ubusd and ubus on PATH, and root, since ubusd lets no one else publish")
	}
	b := &realBus{T: t, path: filepath.Join(t.TempDir(), "ubus.sock")}
	b.start()
	path, transcript := b.tap()
	o := serveSample(t, path)
	b.await("list", "sample")

	for _, c := range []struct {
		method, args string
		status       Status
		says         string
	}{
		{"echo", `{"value":` + sampleJSON + `}`, ok, strings.Replace(sampleJSON, "0.25", "0.250000", 1)},
		{"echo", `{"value":{"a":1},"ubus_rpc_session":"0123"}`, ok, `{"a":1}`},
		{"echo", `{"value":7}`, InvalidArgument, "value must be a map, not a number"},
		{"echo", `{"valeu":{}}`, InvalidArgument, "unknown argument"},
		{"absent", `{}`, MethodNotFound, "no method"},
		{"fail", `{}`, Failed, `{"error":"no luck"}`},
		{"huge", `{}`, NoMemory, "too large"},
	} {
		cmd := b.command("call", "sample", c.method, c.args)
		out, _ := cmd.Output()
		if status := cmd.ProcessState.ExitCode(); status != int(c.status) || !strings.Contains(string(out), c.says) {
			t.Errorf("%s %s: exit %d: %s", c.method, c.args, status, out)
		}
	}
	if out, err := exec.Command("ubus", "-s", b.path, "-v", "list").Output(); err != nil || !strings.Contains(string(out), `"echo":{"value":"Table"}`) {
		t.Errorf("list: %v: %s", err, out)
	}
	if line := b.hear(o); !strings.Contains(line, `"sample.news": {"event":"up"}`) {
		t.Errorf("heard %q", line)
	}
	if *record {
		must(t, os.WriteFile(sampleFile, transcript(), 0o644))
	}

	b.stop()
	b.start()
	b.await("call", "sample", "echo", `{"value":{}}`)
}
