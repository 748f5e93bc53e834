// Package doctor finds what is wrong on a node, and says how to mend it. It
// changes nothing, though the kernel may load a module that it asks about.
package doctor

import (
	"fmt"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/config"
	"meshcluster/internal/openwrt"
	"meshcluster/internal/setup"
	"meshcluster/internal/view"
)

// checks are in the order in which their findings are best mended.
var checks = []struct {
	name string
	run  func(*node) []Finding
}{
	{"config", checkConfig},
	{"identity", checkIdentity},
	{"flash", checkFlash},
	{"roles", checkRoles},
	{"modules", checkModules},
	{"wpad", checkWpad},
	{"devices", checkDevices},
	{"mtu", checkMTU},
	{"ports", checkPorts},
	{"ranges", checkRanges},
	{"firewall", checkFirewall},
	{"daemon", checkDaemon},
	{"membership", checkMembership},
	{"gateway", checkGateway},
}

// Severity says how much a finding matters.
type Severity string

// The severities.
const (
	Fault   Severity = "fault"   // the node does not work as configured
	Warning Severity = "warning" // it may be what the operator wants
	Note    Severity = "note"    // it works, and could work better
)

// Report is the JSON of the command.
type Report struct {
	Healthy  bool      `json:"healthy"` // there is no Fault
	Findings []Finding `json:"findings"`
}

// Finding is one thing that is wrong.
type Finding struct {
	Check    string   `json:"check"`
	Severity Severity `json:"severity"`
	Problem  string   `json:"problem"`
	Remedy   string   `json:"remedy"` // a shell command
}

func found(severity Severity, remedy, format string, args ...any) Finding {
	return Finding{Severity: severity, Problem: fmt.Sprintf(format, args...), Remedy: remedy}
}

// node is what the checks share.
type node struct {
	root    setup.Root
	openwrt bool
	status  *view.Status // nil if the daemon is not running

	config    *config.Config // empty if configErr is set
	configErr error
	state     identity.State
	stateErr  error
}

// Examine runs every check. The status is the daemon's, or nil if none runs.
func Examine(root setup.Root, status *view.Status) Report {
	n := newNode(root, status)
	report := Report{Healthy: true, Findings: []Finding{}}
	for _, check := range checks {
		for _, f := range check.run(n) {
			f.Check = check.name
			report.Findings = append(report.Findings, f)
			report.Healthy = report.Healthy && f.Severity != Fault
		}
	}
	return report
}

func newNode(root setup.Root, status *view.Status) *node {
	n := &node{root: root, openwrt: openwrt.Platform(string(root)) == config.OpenWrt, status: status}
	if n.config, n.configErr = root.Config(); n.configErr != nil {
		n.config = &config.Config{}
	} else if n.openwrt {
		wan, _ := openwrt.WAN(string(root)) // with no answer there is no wan, as for the daemon
		n.config = openwrt.WithWAN(n.config, wan)
	}
	n.state, n.stateErr = root.Store().Load()
	return n
}

// either picks the remedy for this system.
func (n *node) either(onOpenWrt, elsewhere string) string {
	if n.openwrt {
		return onOpenWrt
	}
	return elsewhere
}

func (n *node) editConfig() string {
	return "vi " + n.root.ConfigFile() + " && " + n.either("service meshcluster reload", "meshcluster check")
}
