package e2e

import (
	"context"
	"encoding/xml"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"meshcluster/internal/lab"
)

func TestDemo(t *testing.T) {
	t.Parallel()
	out, err := exec.Command(meshlab, "demo").CombinedOutput()
	if err != nil || !strings.Contains(string(out), "Traffic resumed by way of") || !strings.Contains(string(out), "the same address and connection") {
		t.Errorf("%v:\n%s", err, out)
	}
}

// A terminal talks to a running "meshlab run".
type terminal struct {
	*testing.T
	ctx context.Context
	lab *exec.Cmd
	dir string
}

func runMeshlab(t *testing.T, topology string) terminal {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, meshlab, "run", topology)
	cmd.Stderr = t.Output()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // killed by now, or waited for
	return terminal{t, ctx, cmd, t.TempDir()}
}

func (t terminal) try(line string) (string, error) {
	words := strings.Fields(line)
	cmd := exec.Command(meshlab, append([]string{words[0], "--lab", strconv.Itoa(t.lab.Process.Pid)}, words[1:]...)...)
	cmd.Dir = t.dir
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// expect repeats a command until it succeeds and prints want.
func (t terminal) expect(line, want string) string {
	t.Helper()
	var out string
	err := lab.Await(t.ctx, func() (err error) {
		if out, err = t.try(line); err != nil || !strings.Contains(out, want) {
			return fmt.Errorf("meshlab %s: want %q, got (%w):\n%s", line, want, err, out)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func (t terminal) refuse(line, want string) {
	t.Helper()
	if out, err := t.try(line); err == nil || !strings.Contains(out, want) {
		t.Errorf("meshlab %s: want a failure with %q, got (%v):\n%s", line, want, err, out)
	}
}

func TestMeshlabFromASecondTerminal(t *testing.T) {
	term := runMeshlab(t, "line:3")
	ping := "shell client1 ping -c1 -W1 " + lab.Server.String()
	term.expect("shell n2 meshcluster gateways", "n0")
	term.expect("nodes", "member")
	term.expect("client n2", "client1 has the address")
	term.expect(ping, "1 received")

	term.expect("picture mesh.svg", "")
	svg, err := os.ReadFile(filepath.Join(term.dir, "mesh.svg"))
	if err != nil || xml.Unmarshal(svg, new(struct{})) != nil || strings.Count(string(svg), `<line class="used"`) != 2 {
		t.Errorf("want two links in use (%v):\n%s", err, svg)
	}

	for _, pair := range [][2]string{{"silence n1", "wake n1"}, {"cut n0 n1", "mend n1 n0"}} {
		term.expect(pair[0], "")
		term.refuse(ping, "")
		term.expect(pair[1], "")
		term.expect(ping, "1 received")
	}
	term.expect("stop n1", "")
	term.expect("nodes", "stopped")
	term.expect("reboot n1", "")
	term.expect(ping, "1 received")

	term.refuse("silence n9", `no node "n9"`)
	term.refuse("cut n0 n2", "no link")
	term.refuse("cut n0", "want NODE NODE")
}

func TestMeshlabLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			term := runMeshlab(t, "line:2")
			root := strings.TrimSpace(term.expect("shell n1 printenv ROOT", "n1"))
			term.expect("shell n1 meshcluster status", "n1")
			if _, err := os.Stat(root); err == nil {
				t.Errorf("%s is visible from outside", root)
			}
			if len(processesWith(root)) == 0 {
				t.Fatal("the daemon is not to be found even while it runs")
			}
			if err := term.lab.Process.Signal(signal); err != nil {
				t.Fatal(err)
			}
			if err := term.lab.Wait(); err != nil && signal == syscall.SIGINT {
				t.Errorf("after Ctrl-C: %v", err)
			}
			err := lab.Await(term.ctx, func() error {
				if left := processesWith(root); len(left) > 0 {
					return fmt.Errorf("still running: %q", left)
				}
				return nil
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
}

func processesWith(word string) (found []string) {
	paths, _ := filepath.Glob("/proc/[0-9]*/cmdline") // the pattern is valid
	for _, path := range paths {
		if line, err := os.ReadFile(path); err == nil && strings.Contains(string(line), word) {
			found = append(found, string(line))
		}
	}
	return found
}
