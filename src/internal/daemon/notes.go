package daemon

import (
	"encoding/json"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"meshcluster/internal/node"
)

const (
	routerNote = "router.json"
	leasesNote = "leases.json"
)

// notes are what the next daemon needs and the kernel cannot tell it. They are
// written as they change, because a daemon may be killed. A reboot loses them,
// and a node does without.
type notes struct {
	dir     string
	log     *slog.Logger
	router  routerState
	leases  uint64 // their generation
	clients uint64 // likewise
}

type routerState struct {
	Seqno uint16    `json:"seqno"`
	Exits [2]string `json:"exits"`
}

func (ns *notes) load(past *node.Past) {
	if ns.read(routerNote, &ns.router) {
		past.Seqno, past.Exits = new(ns.router.Seqno), ns.router.Exits
	}
	ns.read(leasesNote, &past.Leases)
	ns.read(clientsNote, &past.Present)
}

func (ns *notes) save(now time.Time, n *node.Node) {
	if n.Member == nil {
		return
	}
	if current := (routerState{n.Member.Router.Routing.Seqno(), n.Health.Exits()}); current != ns.router {
		ns.router = current
		ns.write(routerNote, current)
	}
	if generation := n.Member.DHCP.Generation(); generation != ns.leases {
		ns.leases = generation
		ns.write(leasesNote, n.Member.DHCP.Leases(now))
	}
}

func (ns *notes) clear() {
	os.Remove(filepath.Join(ns.dir, routerNote))
	os.Remove(filepath.Join(ns.dir, leasesNote))
	os.Remove(filepath.Join(ns.dir, clientsNote))
}

func (ns *notes) read(name string, v any) bool {
	data, err := os.ReadFile(filepath.Join(ns.dir, name))
	return err == nil && json.Unmarshal(data, v) == nil
}

// write does not wait for a disk, which a note need not reach.
func (ns *notes) write(name string, v any) {
	path := filepath.Join(ns.dir, name)
	data, err := json.Marshal(v)
	if err = errors.Join(err, os.WriteFile(path+".new", data, 0o600)); err == nil {
		err = os.Rename(path+".new", path)
	}
	if err != nil {
		ns.log.Debug("cannot leave a note for the next daemon", "error", err)
	}
}
