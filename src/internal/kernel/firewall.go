package kernel

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/nft"
)

// The meters behind the traffic events.
var (
	sentMeter     = nft.Meter{Name: "sent", Key: nft.ByNextHop, PerSecond: 2}
	heardMeter    = nft.Meter{Name: "heard", Key: nft.ByLastHop, PerSecond: 10}
	demand4Meter  = nft.Meter{Name: "demand4", Key: nft.ByDestination4, PerSecond: 1}
	demand6Meter  = nft.Meter{Name: "demand6", Key: nft.ByDestination6, PerSecond: 1}
	outboundMeter = nft.Meter{Name: "outbound", Key: nft.ByFamily, PerSecond: 1}
)

const (
	anyTunnel      = Tunnel + "*"
	icmpv6Redirect = 137
)

func (k *Kernel) setFirewall() error {
	r := nft.Ruleset{Notes: slices.Concat(k.sysctls.originals, k.macNotes())}
	if k.Self != 0 {
		r.Meters = []nft.Meter{sentMeter, heardMeter, demand4Meter, demand6Meter, outboundMeter}
		r.Chains = []nft.Chain{
			{Name: "guard", Hook: nft.RawPrerouting, Rules: k.guard()},
			{Name: "no_locators", Rules: k.noLocators()},
			{Name: "clamp", Rules: k.clamp()},
			{Name: "backbone", Rules: k.fromBackbone()},
			{Name: "vouch", Rules: k.vouch()},
			{Name: "vouched", Rules: k.vouched()},
			{Name: "from_clients", Rules: k.fromClients()},
			{Name: "unwrapped", Rules: k.unwrapped()},
			{Name: "transit", Rules: k.transit()},
			{Name: "wrapped", Rules: k.wrapped()},
			{Name: "leave", Rules: k.leave()},
			{Name: "prerouting", Hook: nft.Prerouting, Rules: k.prerouting()},
			{Name: "raw_output", Hook: nft.RawOutput, Rules: k.rawOutput()},
			{Name: "output", Hook: nft.Output, Rules: k.output()},
			{Name: "demand", Rules: k.demand()},
			{Name: "pinned", Rules: k.pinned()},
			{Name: "pin", Rules: k.pin()},
			{Name: "forward", Hook: nft.Forward, Rules: k.forward()},
			{Name: "from_mesh", Rules: k.fromMesh()},
			{Name: "postrouting", Hook: nft.Postrouting, Rules: k.postrouting()},
		}
		if len(k.Uplinks) > 0 { // even an empty NAT chain costs every packet
			r.Chains = append(r.Chains, nft.Chain{Name: "source_nat", Hook: nft.SourceNAT, Rules: k.sourceNAT()})
		}
		k.addClients(&r)
	}
	err := k.firewall.Set(r)
	if errors.Is(err, unix.EPERM) && !k.keepsHeaders {
		k.keepsHeaders = true
		k.log.Info("the kernel lets no user namespace rewrite headers, so tunnels carry no DSCP outside")
		return k.setFirewall()
	}
	if k.firewall.Bridgeless && !k.saidBridgeless {
		k.saidBridgeless = true
		k.log.Warn("nftables cannot filter bridges here, so one node's clients are not kept from each other; install kmod-nft-bridge")
	}
	return err
}

type rules []nft.Clause

func (r *rules) add(clauses ...nft.Clause) { *r = append(*r, nft.Rule(clauses...)) }

// guard keeps each of the mesh's prefixes to the devices that it belongs on.
// It runs before NAT, so replies from an uplink have no mesh address yet.
func (l *layout) guard() (r rules) {
	locators := l.Plan.Locators()
	for _, name := range l.Backbone {
		r.add(nft.To(locators), nft.In(name), nft.Goto("backbone"))
	}
	if l.encrypts() {
		r.add(nft.In(WireGuard), nft.NoTrack, nft.To(host(l.endpoint(l.Self))), nft.Goto("vouch"))
		r.add(nft.In(WireGuard), nft.Drop)
	}
	r.add(nft.In("lo"), nft.Accept)
	r.add(nft.IPv6, nft.Jump("no_locators"))
	// The tunnel unwraps what is sent to any of the node's addresses. Judging
	// the inner packet leaves the operator's tunnels, such as DS-Lite, alone.
	r.add(nft.In(anyTunnel), nft.Goto("vouched"))
	for _, name := range l.Access {
		r.add(nft.In(name), nft.Goto("admit"))
	}
	for _, p := range l.inside() {
		r.add(nft.From(p), nft.Drop)
	}
	r = append(r, l.admitRouted()...)
	for _, p := range l.inside() {
		r.add(nft.To(p), nft.Drop)
	}
	return r
}

func (l *layout) noLocators() (r rules) {
	for _, p := range []netip.Prefix{l.Plan.Locators(), l.Plan.SecureLocators()} {
		r.add(nft.To(p), nft.Drop)
		r.add(nft.From(p), nft.Drop)
	}
	return r
}

// fromBackbone sees packets for a locator. A transit node keeps no state for them.
func (l *layout) fromBackbone() (r rules) {
	r.add(nft.NoTrack)
	r.add(heardMeter.Sample())
	if !l.encrypts() {
		r.add(nft.To(host(l.Plan.Locator(l.Self))), nft.From(l.Plan.Locators()), nft.Goto("vouch"))
	}
	return r
}

// vouch marks a tunnel's packet as a member's, or as one gateway's. The mark
// stays on through decapsulation.
func (l *layout) vouch() (r rules) {
	r.add(vouched.bits().SetPacket())
	for _, gateway := range l.farGateways() {
		if m, ok := l.markOf(gateway); ok {
			r.add(nft.From(host(l.endpoint(gateway))), m.bits().SetPacket(), nft.Accept)
		}
	}
	return r
}

func (l *layout) vouched() (r rules) {
	r.add(vouched.bits().OnPacket(), nft.Accept)
	for _, gateway := range l.farGateways() {
		if m, ok := l.markOf(gateway); ok {
			r.add(m.bits().OnPacket(), nft.Accept)
		}
	}
	r.add(nft.Drop)
	return r
}

func (l *layout) prerouting() (r rules) {
	r.add(nft.In(anyTunnel), nft.Goto("unwrapped"))
	for _, name := range l.Access {
		r.add(nft.In(name), nft.Goto("from_clients"))
	}
	return r
}

func (l *layout) rawOutput() (r rules) {
	r.add(nft.To(l.endpoints()), nft.NoTrack, nft.Goto("wrapped"))
	if l.encrypts() {
		r.add(nft.To(l.Plan.Locators()), nft.NoTrack, nft.Accept)
	}
	r.add(provoking.bits().OnPacket(), nft.NoTrack, nft.Accept)
	// A root sends packets back into the tunnel, and IPv6 has no send_redirects.
	r.add(nft.Out(anyTunnel), nft.ICMPv6(icmpv6Redirect), nft.Drop)
	return r
}

// wrapped gives a tunnel's packet the DSCP of the one inside, so that Wi-Fi
// queues it alike. The kernel copies only ECN.
func (l *layout) wrapped() (r rules) {
	if l.keepsHeaders {
		return nil
	}
	r.add(nft.IsICMPv6, nft.Accept)
	for _, rule := range nft.CopyDSCP(overhead[l.links[Tunnel].kind]) {
		r.add(rule)
	}
	return r
}

func (l *layout) output() (r rules) {
	r.add(nft.To(l.Plan.Locators()), nft.Accept)
	r.add(skipIfPinned())
	r.add(nft.Out(anyTunnel), nft.Jump("demand"))
	r = append(r, l.seek()...)
	r = append(r, l.refuseNowhere()...)
	for _, f := range l.families() {
		r.add(nft.From(host(f.self)), nft.Not(nft.Out("lo")), nft.Goto("pin"))
	}
	return r
}

func (l *layout) demand() (r rules) {
	r.add(nft.To(l.Plan.Nodes), demand4Meter.Sample())
	r.add(nft.To(l.Plan.Nodes6()), demand6Meter.Sample())
	return r
}

func (l *layout) refuseNowhere() (r rules) {
	for _, f := range l.families() {
		r.add(nft.Out(Tunnel), nft.Via(f.nowhere), nft.Reject)
	}
	return r
}

func (l *layout) forward() (r rules) {
	r.add(nft.To(l.Plan.Locators()), nft.Accept)
	r.add(nft.SYN, nft.Jump("clamp"))
	r = append(r, l.forwardToClients()...)
	r.add(nft.Answered, nft.Accept) // nearly every packet. It outlasts Exit, as its NAT does
	r.add(nft.In(anyTunnel), nft.Goto("from_mesh"))
	// With br_netfilter, frames between a bridge's ports come by here too.
	for _, name := range slices.Concat(l.Access, l.Backbone) {
		r.add(nft.In(name), nft.Out(name), nft.Accept)
	}
	for _, name := range l.Access {
		for _, f := range l.families() {
			r.add(nft.In(name), nft.From(f.clients), nft.Goto("from_mesh"))
		}
		r.add(nft.In(name), nft.Drop)
	}
	for _, name := range l.dedicated() {
		r.add(nft.In(name), nft.Drop)
	}
	return r
}

func (l *layout) clamp() (r rules) {
	r.add(nft.In(anyTunnel), nft.ClampMSS)
	r.add(nft.Out(anyTunnel), nft.ClampMSS)
	for _, name := range l.Access {
		r.add(nft.In(name), nft.Not(nft.Out(name)), nft.ClampMSS)
	}
	return append(r, l.fitUplinks()...)
}

// fromMesh lets clients and other nodes reach the mesh, and the outside by an uplink.
func (l *layout) fromMesh() (r rules) {
	r = append(r, l.refuseNowhere()...)
	for _, p := range l.inside() {
		r.add(nft.To(p), nft.Accept)
	}
	r.add(nft.Invalid, nft.Drop) // it has no gateway, and NAT would pass it over
	r.add(nft.Out(anyTunnel), nft.Accept)
	for _, p := range l.inside() {
		r.add(nft.From(p), nft.Goto("leave"))
	}
	r.add(nft.Reject)
	return r
}

func (l *layout) postrouting() (r rules) {
	r.add(nft.To(l.Plan.Locators()), nft.Not(nft.Out("lo")), sentMeter.Sample())
	return r
}
