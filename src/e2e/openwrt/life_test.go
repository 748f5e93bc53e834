//go:build openwrt

package openwrt

import (
	"encoding/json"
	"errors"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"meshcluster/internal/mesh"
	"meshcluster/internal/view"
)

const (
	allRoles     = "meshcluster-bootstrap meshcluster-relay"
	lanAddress   = "192.168.1.1"
	clientRouter = "10.212.0.1"

	wanAddress = `ifstatus wan | jsonfilter -e '@["ipv4-address"][0].address'`
	theirFiles = "cat /etc/config/network /etc/config/firewall /etc/config/dhcp /etc/sysupgrade.conf"
	// A file that is saved gets a new inode, even if its text is the same.
	writes = "ls -i /etc/config/* /etc/meshcluster/* /lib/upgrade/keep.d/*"
	// A reload of fw4 leaves the chains of a zone that has gone, but empty.
	traces = `{ nft list ruleset | grep -v 'chain .*mc_'; ip link; ip rule; ip -6 rule; ubus list; cat /tmp/resolv.conf.d/*; } |
		grep -E 'meshcluster[ _:]|mc_|mctun|br-meshcluster|interface.meshcluster|2690|` + server + `' || true`
)

// A world is three routers in a line. The transit node has only the roles router
// and bootstrap, and its LAN for a backbone. Only the gateway keeps its wan.
//
//	operator --eth0 gateway mesh0--mesh0 transit br-lan--mesh0 edge eth2-- far
//	    near --eth2
type world struct {
	gateway, transit, edge *router
	operator, near, far    host
	routers                []*router
	clients                []host
	stock                  map[*router]string // theirFiles before the packages
}

// TestLife follows a mesh from installation to removal. Each step builds on
// those before it.
func TestLife(t *testing.T) {
	var w world
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"boot", w.boot},
		{"install", w.install},
		{"create", w.create},
		{"join", w.join},
		{"clients", w.serveClients},
		{"no uplink", w.noUplink},
		{"admin", w.admin},
		{"sharing", w.share},
		{"ubus", w.ubus},
		{"ubusd restart", w.restartUbusd},
		{"firewall", w.firewall},
		{"wan", w.followWAN},
		{"respawn", w.respawn},
		{"upgrade", w.upgrade},
		{"sysupgrade", w.sysupgrade},
		{"leave", w.leave},
		{"remove", w.remove},
	} {
		if !t.Run(step.name, step.run) {
			for _, r := range w.routers {
				log, _ := r.try("logread | grep -v dnsmasq | tail -n 30")
				t.Logf("%s:\n%s", r.host, log)
			}
			return
		}
	}
}

func (w *world) boot(t *testing.T) {
	startInternet(t)
	w.gateway, w.transit, w.edge = newRouter(t, "gateway", ""), newRouter(t, "transit", ""), newRouter(t, "edge", "")
	w.gateway.boot(t, func() {
		w.operator, w.near = newComputer(t, "operator", w.gateway, "eth0"), newComputer(t, "near", w.gateway, "eth2")
	})
	w.edge.boot(t, func() {
		newComputer(t, "idle", w.edge, "eth0")
		w.far = newComputer(t, "far", w.edge, "eth2")
	})
	w.transit.boot(t, func() {
		cable(t, w.transit.host, "mesh0", w.gateway.host, "mesh0")
		cable(t, w.transit.host, "eth0", w.edge.host, "mesh0")
	})
	w.routers, w.clients, w.stock = []*router{w.gateway, w.transit, w.edge}, []host{w.near, w.far}, map[*router]string{}
	for _, r := range w.routers {
		w.stock[r] = r.run(t, theirFiles)
		if ssh, err := r.listen(":22"); !errors.Is(err, syscall.EADDRINUSE) { // there is no dropbear
			must(t, err)
			go serveEcho(ssh)
		}
	}
	t.Log(w.gateway.run(t, "grep DESCRIPTION /etc/openwrt_release; opkg list-installed | grep -E '^(opkg|procd|ubusd|uci|netifd|firewall4|dnsmasq) '"))
	await(t, w.operator.lease)
	await(t, w.operator.online)
}

func (w *world) install(t *testing.T) {
	w.gateway.install(t, allRoles)
	w.transit.install(t, "meshcluster-bootstrap")
	w.edge.install(t, allRoles)
	for _, r := range w.routers {
		r.run(t, "opkg update | grep -q 'Signature check passed'")
		r.awaitStatus(t, func(s view.Status) bool { return s.State == view.Unconfigured })
		r.await(t, "logread | grep -q 'meshcluster.*in no mesh'")
		// The defaults would be hosts on the real internet.
		r.run(t, "uci add_list meshcluster.uplink.probe="+server+"; uci add_list meshcluster.mesh.dns="+server+"; uci commit meshcluster")
	}
	w.transit.setWAN(t, "down")
	w.edge.setWAN(t, "down")
	for _, r := range w.routers {
		r.same(t, theirFiles, w.stock[r])
		r.same(t, traces, "")
	}
}

func (w *world) create(t *testing.T) {
	staged := w.gateway.run(t, "uci set network.lan.ipaddr=192.168.7.1; uci set firewall.@zone[0].input=DROP; uci changes")
	w.gateway.run(t, "meshcluster create")
	w.gateway.awaitStatus(t, func(s view.Status) bool { return s.Online })
	w.gateway.await(t, "logread | grep -q 'updated our sections.*network'; ip address show br-meshcluster | grep -q "+clientRouter)
	w.gateway.run(t, "meshcluster doctor; nft list table inet meshcluster")

	// What was staged is neither committed, nor lost, nor in effect.
	w.gateway.same(t, "uci changes", staged)
	must(t, w.operator.connect(lanAddress+":80"))
	must(t, w.operator.online())
	w.gateway.run(t, "uci revert network; uci revert firewall")
}

func (w *world) join(t *testing.T) {
	invite := w.gateway.run(t, "meshcluster invite")
	w.transit.run(t, `uci set meshcluster.lan=backbone; uci set meshcluster.lan.device=br-lan; uci commit meshcluster`)
	for _, r := range []*router{w.transit, w.edge} {
		r.run(t, "meshcluster join "+invite)
		r.awaitStatus(t, func(s view.Status) bool { return s.Online && s.Gateway == "gateway" })
	}
	w.transit.same(t, "cat /etc/config/network /etc/config/dhcp | grep -c meshcluster || true", "0")
	w.transit.same(t, "fw4 -q device br-lan", "lan")
}

func (w *world) serveClients(t *testing.T) {
	for _, r := range []*router{w.gateway, w.edge} {
		r.run(t, "uci add_list meshcluster.access.port=eth2; uci commit meshcluster; reload_config")
	}
	ula := w.edge.awaitStatus(t, func(s view.Status) bool { return s.IPv6.IsValid() }).IPv6
	router6 := mesh.Plan{ULA: netip.PrefixFrom(ula, 48)}.Router6().String()
	for _, c := range w.clients {
		await(t, c.lease)
		await(t, c.online)
		must(t, c.ping(clientRouter))
		must(t, c.resolve(server))
		await(t, func() error { return c.resolve(clientRouter) })
		await(t, func() error { return c.resolve(router6) })
	}
	for _, r := range []*router{w.gateway, w.edge} {
		r.await(t, "grep -qx no-dhcp-interface=br-meshcluster /var/etc/dnsmasq.conf.*")
	}
	for _, r := range w.routers {
		r.run(t, "fw4 check 2>&1 | grep meshcluster && exit 1; fw4 -q check")
	}
}

func (w *world) noUplink(t *testing.T) {
	for _, r := range []*router{w.transit, w.edge} {
		r.await(t, "! ip route | grep -q default")
		r.await(t, "/etc/init.d/dnsmasq reload; nslookup "+serverName+" | grep -qF "+server) // the reload empties the cache
		await(t, func() error { return r.echo("udp", "123", 48) })
	}
	w.gateway.same(t, "grep -c "+server+" /tmp/resolv.conf.d/resolv.conf.auto || true", "0")

	w.edge.run(t, "/etc/init.d/network restart")
	w.edge.await(t, "grep -q "+server+" /tmp/resolv.conf.d/resolv.conf.auto")
	await(t, w.far.online)
}

func (w *world) admin(t *testing.T) {
	address := func(r *router) string { return r.awaitStatus(t, func(view.Status) bool { return true }).IPv4.String() }
	wan := w.gateway.run(t, wanAddress)
	// All but the first of far's are reached by the tunnel.
	nodes := map[host][]string{
		w.near: {clientRouter, address(w.gateway), address(w.edge), wan},
		w.far:  {clientRouter, address(w.gateway), address(w.transit), wan},
	}
	everyDoor := func(check func(c host, door string) error) {
		for _, c := range w.clients {
			for _, node := range nodes[c] {
				await(t, func() error { return c.ping(node) })
				await(t, func() error { return errors.Join(check(c, node+":22"), check(c, node+":80")) })
			}
		}
	}
	refused := func(c host, door string) error {
		if err := c.connect(door); !errors.Is(err, syscall.ECONNREFUSED) {
			return errors.Join(errors.New(string(c)+" is not refused at "+door), err)
		}
		return nil
	}
	allow := func(value string) {
		for _, r := range w.routers {
			r.run(t, "uci set meshcluster.node.allow_admin="+value+"; uci commit meshcluster; reload_config")
		}
	}
	everyDoor(refused)
	must(t, refused(w.near, lanAddress+":80"))
	allow("1")
	everyDoor(host.connect)
	allow("0")
	everyDoor(refused)

	// The operator's computer stays out of the clients' reach, and keeps its own.
	operator := w.gateway.run(t, "cut -d' ' -f3 /tmp/dhcp.leases")
	must(t, w.gateway.ping(operator))
	for _, c := range w.clients {
		if c.ping(operator) == nil {
			t.Errorf("%s reaches the operator's LAN", c)
		}
	}
	must(t, errors.Join(w.operator.connect(lanAddress+":22"), w.operator.connect(lanAddress+":80"), w.operator.online()))
}

// share opens the gateway's LAN to the mesh, and the mesh to its provider.
func (w *world) share(t *testing.T) {
	operator := w.gateway.run(t, "cut -d' ' -f3 /tmp/dhcp.leases")
	wan := w.gateway.run(t, wanAddress)
	far := w.edge.run(t, "ubus call meshcluster clients | grep -o '10[.]212[.][0-9.]*'")
	w.gateway.run(t, `cp /etc/config/meshcluster /tmp/
		uci add_list meshcluster.uplink.announce=192.168.1.0/24; uci set meshcluster.uplink.nat=0; uci commit meshcluster; reload_config`)
	ip(t, "-n internet route add 10.212.0.0/16 via "+wan)
	await(t, func() error { return w.far.ping(operator) })
	await(t, func() error { return internet.ping(far) })
	await(t, w.far.online)

	// With no route back, only what is translated gets an answer.
	ip(t, "-n internet route delete 10.212.0.0/16")
	if w.far.online() == nil {
		t.Error("fw4 translates the client's address")
	}
	w.gateway.run(t, "mv /tmp/meshcluster /etc/config/; reload_config")
	await(t, w.far.online)
}

func (w *world) ubus(t *testing.T) {
	events := w.edge.command("exec ubus listen 'meshcluster.*' >/tmp/events")
	must(t, events.Start())
	w.edge.await(t, "ubus send meshcluster.test; grep -q test /tmp/events")

	called := map[string]bool{}
	call := func(r *router, method, args, want string) string {
		t.Helper()
		called[method] = true
		out := r.run(t, "ubus -t 120 call meshcluster "+method+" '"+args+"'")
		if !strings.Contains(out, want) {
			t.Errorf("%s lacks %s: %s", method, want, out)
		}
		return out
	}
	for method, want := range map[string]string{
		"status": `"state": "member"`, "neighbors": `"transit"`, "routes": `"edge"`, "gateways": `"gateway"`, "clients": `"10.212.`,
		"topology": `"NetworkGraph"`, "doctor": `"healthy": true`, "check": `"valid": true`, "version": `"version"`, "reload": "",
	} {
		call(w.gateway, method, `{"ubus_rpc_session": "0"}`, want)
	}
	var invite struct {
		Invite string `json:"invite"`
	}
	must(t, json.Unmarshal([]byte(call(w.gateway, "invite", "{}", "invite")), &invite))
	call(w.edge, "leave", "{}", "")
	call(w.edge, "create", "{}", `"mesh_id"`)
	call(w.edge, "leave", `{"force": true}`, "")
	if _, err := w.edge.try(`ubus call meshcluster join '{"invite": 7}'`); err == nil || !strings.Contains(err.Error(), "Invalid argument") {
		t.Errorf("a wrong argument gave: %v", err)
	}
	call(w.edge, "join", `{"invite": "`+invite.Invite+`"}`, `"mesh_id"`)
	await(t, w.far.lease)
	await(t, w.far.online)

	offered := strings.Fields(w.edge.run(t, `ubus -v list meshcluster | sed -n 's/^\t"\([a-z_]*\)":.*/\1/p' | sort`))
	if got := slices.Sorted(maps.Keys(called)); !slices.Equal(got, offered) {
		t.Errorf("called %v of %v", got, offered)
	}
	for _, event := range []string{"neighbor.*down", "neighbor.*up", "gateway.*down", "gateway.*chosen", "client.*left", "client.*joined"} {
		w.edge.await(t, "grep -q 'meshcluster."+event+"' /tmp/events")
	}
}

// pidOf is the script that prints the process of one of procd's services.
func pidOf(service string) string {
	return `ubus call service list | jsonfilter -e '@.` + service + `.instances[*].pid'`
}

func (w *world) restartUbusd(t *testing.T) {
	daemon, ubusd := w.transit.run(t, pidOf("meshcluster")), w.transit.run(t, pidOf("ubus"))
	w.transit.run(t, "kill "+ubusd)
	w.transit.await(t, `pid=$(`+pidOf("ubus")+`); [ "$pid" != `+ubusd+` ]; ubus call meshcluster status; ifstatus wan`)
	w.transit.same(t, pidOf("meshcluster"), daemon)
}

func (w *world) firewall(t *testing.T) {
	everywhere := func(action string) {
		for _, r := range w.routers {
			r.run(t, "/etc/init.d/firewall "+action)
			r.await(t, "nft list chain inet meshcluster guard")
		}
		for _, c := range w.clients {
			await(t, c.online)
		}
	}
	underTraffic(t, w.clients, func() {
		everywhere("reload")
		everywhere("restart")
	})
	underTraffic(t, w.clients, func() { everywhere("stop") })

	// A change of ours leaves it stopped, and is there when it starts.
	w.edge.run(t, "uci set meshcluster.node.gateway=0; uci commit meshcluster; reload_config")
	w.edge.await(t, "! grep -q _to_wan /etc/config/firewall && ! ls /var/lock/meshcluster.reload-*")
	w.edge.same(t, "nft list tables | sort", "table bridge meshcluster\ntable inet meshcluster")
	underTraffic(t, w.clients, func() { everywhere("start") })

	w.edge.run(t, "uci delete firewall.meshcluster_mc_tunnel; uci commit firewall")
	w.edge.run(t, "meshcluster doctor 2>&1 | grep -q mc_tunnel; reload_config")
	w.edge.await(t, "uci get firewall.meshcluster_mc_tunnel; nft list chain inet fw4 input | grep -q mc_tunnel")
	await(t, w.far.online)
}

func (w *world) followWAN(t *testing.T) {
	uplink := func(name string) func(view.Status) bool {
		return func(s view.Status) bool {
			return slices.ContainsFunc(s.Devices, func(d view.Device) bool { return d.Name == name && d.State == "healthy" })
		}
	}
	before := w.transit.run(t, writes)
	w.transit.setWAN(t, "up")
	w.edge.setWAN(t, "up")
	w.transit.awaitStatus(t, uplink("eth1"))
	w.transit.await(t, "! grep -q "+server+" /tmp/resolv.conf.d/resolv.conf.auto")
	w.transit.same(t, writes, before)

	w.transit.run(t, `cp /etc/config/network /tmp/
		uci set network.br=device; uci set network.br.name=br-wan; uci set network.br.type=bridge; uci add_list network.br.ports=eth1
		uci set network.wan.device=br-wan; uci delete network.wan6; uci commit network; reload_config`)
	w.transit.awaitStatus(t, uplink("br-wan"))
	w.edge.await(t, "ip route | grep -q default; ubus call meshcluster reload")
	w.edge.same(t, "ubus call meshcluster status | grep -c uplink || true", "0") // its option gateway is off

	w.transit.run(t, "mv /tmp/network /etc/config/; reload_config")
	w.transit.setWAN(t, "down")
	w.edge.setWAN(t, "down")
	w.transit.awaitStatus(t, func(s view.Status) bool { return s.Gateway == "gateway" })
	w.edge.awaitStatus(t, func(s view.Status) bool { return s.Gateway == "gateway" })
	await(t, w.far.online)
}

func (w *world) respawn(t *testing.T) {
	underTraffic(t, w.clients, func() {
		w.gateway.run(t, "kill -9 "+w.gateway.run(t, pidOf("meshcluster")))
		w.gateway.awaitStatus(t, func(s view.Status) bool { return s.Online && s.Routes == 2 })
	})
	await(t, w.far.online)
}

func (w *world) upgrade(t *testing.T) {
	const kept = writes + " | grep -v 'keep.d/meshcluster$' | grep -v /etc/config/meshcluster; cat /etc/config/meshcluster"
	underTraffic(t, w.clients, func() {
		for _, r := range w.routers {
			before, daemon := r.run(t, kept), r.run(t, pidOf("meshcluster"))
			was := r.awaitStatus(t, func(s view.Status) bool { return s.Online })
			r.await(t, "sed -i 's|"+feedURL(1)+"|"+feedURL(2)+"|' /etc/opkg/customfeeds.conf; opkg update")
			r.run(t, "opkg upgrade $(opkg list-upgradable | cut -d' ' -f1)")
			r.same(t, "opkg list-installed 'meshcluster*' | sed 's/.*-//' | sort -u", "r2")
			r.awaitStatus(t, func(s view.Status) bool { return s.Online && s.ID == was.ID && s.MeshID == was.MeshID })
			r.run(t, "/etc/init.d/meshcluster enabled; [ $("+pidOf("meshcluster")+") != "+daemon+" ]")
			r.await(t, "ubus call meshcluster status")
			r.same(t, kept, before)
		}
	})
}

// sysupgrade puts the gateway's backup on a new flash, twice, as sysupgrade does.
func (w *world) sysupgrade(t *testing.T) {
	r := w.gateway
	for _, name := range []string{"once", "twice"} {
		r.run(t, "sysupgrade -l | grep -q ^/etc/meshcluster/; sysupgrade -b /tmp/backup.tar.gz")
		r = newRouter(t, name, r.path("/tmp/backup.tar.gz"))
		r.boot(t, func() { newComputer(t, name+"-lan", r, "eth0") })
		// Our sections are there, and the file that one of them includes is not.
		r.await(t, "nft list chain inet fw4 input_wan")
	}
	r.same(t, "cat /etc/config/meshcluster", w.gateway.run(t, "cat /etc/config/meshcluster"))
	r.run(t, "sed -i /meshcluster/d /etc/opkg/customfeeds.conf")
	r.install(t, allRoles)
	was := w.gateway.awaitStatus(t, func(s view.Status) bool { return s.Manager })
	back := func(s view.Status) bool { return s.Manager && s.Online && s.MeshID == was.MeshID }
	r.awaitStatus(t, back)
	r.same(t, "meshcluster invite", w.gateway.run(t, "meshcluster invite"))

	before := r.run(t, writes)
	r.cutPower(t)
	r.boot(t, func() { newComputer(t, "rebooted-lan", r, "eth0") })
	r.awaitStatus(t, back)
	r.await(t, "ip address show br-meshcluster | grep -q "+clientRouter)
	r.same(t, writes, before)
}

func (w *world) undone(t *testing.T, r *router) {
	t.Helper()
	r.same(t, theirFiles, w.stock[r])
	r.await(t, `found=$(`+traces+`); echo "$found"; [ -z "$found" ]`)
}

func (w *world) leave(t *testing.T) {
	w.transit.run(t, "meshcluster leave")
	w.undone(t, w.transit)
	w.transit.awaitStatus(t, func(s view.Status) bool { return s.State == view.Unconfigured })
}

func (w *world) remove(t *testing.T) {
	w.gateway.run(t, "opkg remove --force-removal-of-dependent-packages meshcluster")
	w.undone(t, w.gateway)
	w.gateway.same(t, "ls /usr/sbin /etc/init.d /etc/rc.d /lib/upgrade/keep.d | grep meshcluster || pidof meshcluster || true", "")
	if _, err := os.Stat(w.gateway.path("/etc/meshcluster")); err != nil {
		t.Errorf("the identity is gone: %v", err)
	}
	must(t, w.operator.connect(lanAddress+":80"))
	await(t, w.operator.online)
}
