package kernel

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"

	"github.com/mdlayher/netlink"

	"meshcluster/internal/kernel/conntrack"
	"meshcluster/internal/kernel/nft"
	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// Kernel is the network namespace that it was opened in. Its methods must be
// called in that namespace, and only Watch may run beside the others.
type Kernel struct {
	log      *slog.Logger
	routing  rtnl.Conn
	firewall nft.Table
	sysctls  sysctls
	ownMACs  map[string]mesh.MAC // of the devices that have the router's
	pins     conntrack.Conn
	mirror   *conntrack.Mirror
	mirrored mesh.Plan

	// What Watch reads.
	routingChanges, firewallChanges, samples *netlink.Conn

	mu sync.Mutex // held while the kernel changes, so that Watch sees the outcome
	layout
	resets         sync.WaitGroup
	started        bool // Set has been called
	saidBridgeless bool
	inStep         bool         // the kernel was last seen to match the layout
	raised         map[int]bool // devices that have been brought up once
}

// layout is a State, and all else that decides what the kernel should hold.
type layout struct {
	State
	links      map[string]link
	foreign    []rtnl.Address // other people's addresses
	defaults   []rtnl.Route   // other people's default routes, best first
	linkLocals map[string]netip.Addr
	marks      marks
	// devicePerFarEnd is set where routes cannot name a tunnel's far end.
	devicePerFarEnd bool
	// keepsHeaders is set where rules may not write to a packet.
	keepsHeaders bool
}

// Open changes nothing yet. It fails while another Kernel is open in the same
// network namespace.
func Open(log *slog.Logger) (*Kernel, error) {
	k, err := dial(log)
	if err != nil {
		return nil, err
	}
	if err := k.subscribe(); err != nil {
		return nil, errors.Join(err, k.Close())
	}
	return k, nil
}

func dial(log *slog.Logger) (*Kernel, error) {
	routing, err := rtnl.Dial()
	if err != nil {
		return nil, err
	}
	k := &Kernel{log: log, routing: routing}
	k.devicePerFarEnd = !routing.HasLightweightTunnels()
	if k.sysctls.originals, err = k.firewall.Notes(); err != nil {
		return nil, errors.Join(fmt.Errorf("read nftables, which needs root and nf_tables: %w", err), k.Close())
	}
	k.sysctls.originals = k.takeMACNotes(k.sysctls.originals)
	return k, nil
}

// Close leaves the kernel as it is, so forwarding goes on.
func (k *Kernel) Close() error {
	k.resets.Wait()
	errs := []error{k.firewall.Close()}
	if k.mirror != nil {
		errs = append(errs, k.mirror.Close())
	}
	for _, c := range []*netlink.Conn{k.routing.Conn, k.pins.Conn, k.routingChanges, k.firewallChanges, k.samples} {
		if c != nil {
			errs = append(errs, c.Close())
		}
	}
	return errors.Join(errs...)
}

// Cleanup removes all that any daemon put in this network namespace, and gives
// the sysctls their old values.
func Cleanup() error {
	k, err := dial(slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	before, _ := k.read() // Set reports the same error
	return errors.Join(k.Set(State{}), k.dropMulticastRoutes(before.addresses), k.sysctls.restore(), k.firewall.Delete(), k.Close())
}

// Set makes the kernel forward as s says, and keeps no reference to s. It
// carries on past errors. If only s.Forwarding has changed since a call that
// succeeded, it reads nothing and writes only the difference.
func (k *Kernel) Set(s State) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	old := k.layout
	k.State, k.started = s.clone(), true
	defer k.resetOrphans(&old)
	if !k.inStep || !k.sameDevices(&old) {
		return k.repair()
	}
	return k.change(old)
}

func (k *Kernel) change(old layout) (err error) {
	k.marks, err = old.marks.assign(k.farGateways())
	before, after := old, k.layout
	if maps.Equal(old.Keys, k.Keys) { // or routes that have not changed may lead elsewhere
		dropCommon(&before.Forwarding, &after.Forwarding)
	}
	before.Bindings, after.Bindings = bindingsNotIn(old.Bindings, k.Bindings), bindingsNotIn(k.Bindings, old.Bindings)
	stale, putErr := k.put(before.forwarding(), after.forwarding())
	err = errors.Join(err, putErr, k.setPeers(old.Keys))
	if !reflect.DeepEqual(k.Internet, old.Internet) || !maps.Equal(k.Networks, old.Networks) || k.PerClient != old.PerClient ||
		len(before.Bindings)+len(after.Bindings) > 0 || k.Isolate != old.Isolate || !slices.Equal(k.Blocked, old.Blocked) {
		err = errors.Join(err, k.setFirewall())
	}
	err = errors.Join(err, k.delete(stale))
	k.inStep = err == nil
	return err
}

// Repair reads the kernel, and mends what differs from the last State. It does
// nothing before the first Set.
func (k *Kernel) Repair() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.started {
		return nil
	}
	return k.repair()
}

func (k *Kernel) repair() error {
	k.inStep = false
	linkErr := k.setLinks()
	found, err := k.read()
	if err != nil || k.links == nil {
		return errors.Join(linkErr, err)
	}
	k.foreign, k.defaults = found.foreign, found.defaults
	k.chooseLinkLocals(found.addresses)
	if k.marks == nil {
		k.marks = found.marks()
	}
	var markErr error
	k.marks, markErr = k.marks.assign(k.farGateways())
	sysctlErr := errors.Join(k.setSysctls(), k.setMirror())
	stale, putErr := k.put(found.objects(), k.objects())
	err = errors.Join(linkErr, markErr, sysctlErr, putErr, k.repairWireGuard(), k.setFirewall(), k.delete(stale), k.deleteSpareTunnels())
	k.inStep = err == nil
	return err
}

// put adds what is wanted and missing. It returns what is no longer wanted, for
// deletion once nothing leads to it.
func (k *Kernel) put(have, want []rtnl.Object) (stale []rtnl.Object, err error) {
	missing, stale := without(want, have), without(have, want)
	replaced := make(map[rtnl.Object]bool)
	for _, o := range missing {
		replaced[o.Slot()] = true
	}
	stale = slices.DeleteFunc(stale, func(o rtnl.Object) bool { return replaced[o.Slot()] })
	return stale, k.each("add", missing, k.routing.Put)
}

func (k *Kernel) delete(stale []rtnl.Object) error {
	slices.Reverse(stale)
	return k.each("delete", stale, k.routing.Delete)
}

// maxErrors keeps one fault that hits a thousand routes to a readable message.
const maxErrors = 5

func (k *Kernel) each(verb string, objects []rtnl.Object, do func(rtnl.Object) error) error {
	var errs []error
	for _, o := range objects {
		k.log.Debug("kernel change", verb, o)
		if err := do(o); err != nil && len(errs) < maxErrors {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// sameDevices reports whether two layouts need the same devices and sysctls.
func (l *layout) sameDevices(other *layout) bool {
	return l.Self == other.Self && l.Plan == other.Plan && l.PrivateKey == other.PrivateKey &&
		slices.Equal(l.Backbone, other.Backbone) && slices.Equal(l.Access, other.Access) &&
		reflect.DeepEqual(l.Uplinks, other.Uplinks) && slices.Equal(l.farEnds(), other.farEnds())
}
