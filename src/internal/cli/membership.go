package cli

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"meshcluster/internal/control"
	"meshcluster/internal/daemon"
)

const (
	maxPaste       = 4096
	daemonPatience = 15 * time.Second
)

func create(c *call) error {
	state, err := c.root.Create()
	if err != nil {
		return err
	}
	fmt.Fprintf(c.stdout, "Created the mesh %q (%v), with %s as its manager.\nRun 'meshcluster invite', and give that line to 'meshcluster join' on the other nodes.\n",
		state.Grant.Document.Settings.Name, state.Grant.Mesh.Fingerprint(), state.Grant.Certificate.Name)
	c.tellDaemon()
	return nil
}

func invite(c *call) error {
	invite, err := c.root.Store().Invite()
	if err == nil {
		fmt.Fprintln(c.stdout, invite)
	}
	return err
}

func join(c *call) error {
	// A paste with a space in it arrives as several words.
	text := strings.Join(c.operands, " ")
	if text == "-" {
		pasted, err := io.ReadAll(io.LimitReader(c.stdin, maxPaste))
		if err != nil {
			return err
		}
		text = string(pasted)
	}
	invite, err := c.root.Join(text)
	if err != nil {
		return err
	}
	fmt.Fprintf(c.stdout, "Stored the invite to mesh %v. 'meshcluster status' shows how enrolment goes.\n", invite.Mesh)
	c.tellDaemon()
	return nil
}

// tellDaemon does not fail the command, whose work is done.
func (c *call) tellDaemon() {
	if err := control.Call(c.root.RunDir(), "reload", nil, nil); err != nil && !errors.Is(err, control.ErrNotRunning) {
		fmt.Fprintln(c.stderr, "meshcluster: the running daemon has not taken this up:", err)
	}
}

func leave(c *call) error {
	_, damage := c.root.Store().Load()
	// A daemon that is starting or ending holds the lock, and does not listen.
	err := c.tryToLeave()
	for start := time.Now(); errors.Is(err, control.ErrNotRunning) && time.Since(start) < daemonPatience; err = c.tryToLeave() {
		time.Sleep(50 * time.Millisecond)
	}
	if err != nil {
		return err
	}
	if damage != nil {
		fmt.Fprintf(c.stdout, "The damaged identity is now %s.damaged.\n", c.root.Store().Path())
	}
	fmt.Fprintln(c.stdout, "This node is in no mesh now.")
	return nil
}

func (c *call) tryToLeave() error {
	lock, err := control.Lock(c.root.RunDir())
	if errors.Is(err, control.ErrRunning) {
		return control.Call(c.root.RunDir(), "leave", daemon.LeaveArgs{Force: c.force}, nil)
	} else if err != nil {
		return err
	}
	defer lock.Close()
	if err := c.root.Leave(c.force); err != nil {
		return err
	}
	return c.root.Undo()
}

func check(c *call) error {
	warnings, err := c.root.Check()
	if err != nil {
		return err
	}
	for _, w := range warnings {
		fmt.Fprintln(c.stderr, "meshcluster: warning:", w)
	}
	fmt.Fprintln(c.stdout, c.root.ConfigFile(), "is valid.")
	return nil
}
