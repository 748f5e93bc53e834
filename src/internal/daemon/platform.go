package daemon

import (
	"reflect"
	"sync"
	"time"

	"meshcluster/internal/config"
	"meshcluster/internal/openwrt"
)

// fitPoll is how often the node is looked at for what OpenWrt should know.
const fitPoll = time.Second

// platform keeps OpenWrt in step with the node. OpenWrt's programs take seconds
// on a router, so they run outside the daemon's lock.
type platform struct {
	reloading sync.Mutex // taken before the daemon's lock
	wan       []string
	start     sync.Once

	// Under the daemon's lock:
	config *config.Config // as it was read; the daemon's has wan filled in
	stale  bool           // OpenWrt's files may have changed
}

// findWAN keeps the last answer if there is no new one.
func (d *Daemon) findWAN() {
	if wan, err := openwrt.WAN(string(d.root)); err != nil {
		d.log.Warn("cannot find wan", "error", err)
	} else {
		d.platform.wan = wan
	}
}

// fitIn runs until the daemon stops.
func (d *Daemon) fitIn() {
	var (
		fitted    openwrt.Node
		lastError string
		retryAt   time.Time
	)
	for ; ; time.Sleep(fitPoll) {
		d.mu.Lock()
		wanted, stale, stopped := d.needs(), d.platform.stale, d.stopped
		d.platform.stale = false
		d.mu.Unlock()
		if stopped {
			return
		}
		if !stale && reflect.DeepEqual(wanted, fitted) && (lastError == "" || time.Now().Before(retryAt)) {
			continue
		}
		fitted = wanted
		if err := d.fit(wanted); err == nil {
			lastError = ""
		} else {
			if err.Error() != lastError {
				d.log.Error("cannot set OpenWrt up; trying again", "error", err)
			}
			lastError, retryAt = err.Error(), time.Now().Add(maxRetry)
		}
	}
}

// needs is zero for a node that is in no mesh.
func (d *Daemon) needs() (n openwrt.Node) {
	if d.node == nil {
		return n
	}
	n.Config = d.platform.config
	if m := d.node.Member; m != nil {
		n.Plan = m.Plan()
		if gateway := m.Home(); gateway != 0 && gateway != m.Node {
			n.Resolvers = m.Settings.Document().Settings.DNS
		}
	}
	return n
}

func (d *Daemon) fit(n openwrt.Node) error {
	if n.Config == nil {
		return openwrt.Undo(string(d.root))
	}
	changed, err := openwrt.Fit(string(d.root), n)
	for _, file := range changed {
		d.log.Info("updated our sections", "file", "/etc/config/"+file)
	}
	return err
}
