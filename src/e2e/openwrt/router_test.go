//go:build openwrt

package openwrt

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"meshcluster/internal/view"
)

// A router's root is this user to the kernel, and so is refused the clock, the
// modules, the disks, device nodes and global sysctls, which a stock system
// touches as it boots.
const firstUser = 1 << 30

// bootScript waits for a line, so that the cables are there before the system.
// With "container" set, procd leaves /dev and the watchdog alone.
const bootScript = `
read -r _
busybox hostname "$1"
busybox mount -o rbind "$2" "$2"
cd "$2"
busybox mount -t proc proc proc
busybox mount -t sysfs -o ro sysfs sys
busybox mount -t tmpfs -o mode=0755 dev dev
for node in null zero random urandom; do
	: >dev/$node
	busybox mount -o bind /dev/$node dev/$node
done
: >dev/console
busybox pivot_root . mnt
exec /bin/sh -ec 'umount -l /mnt; cd /; exec env -i container=test /sbin/init'
`

// A router is a copy of the root file system, booted with its own init.
type router struct {
	host
	root string
	init *exec.Cmd
}

// newRouter is a freshly flashed one. The backup, if any, is restored as after
// a sysupgrade.
func newRouter(t *testing.T, name, backup string) *router {
	t.Helper()
	r := &router{host: host(name), root: filepath.Join(*flash, name)}
	_, err := output(exec.Command("sh", "-ec", `cp -a "$1/." "$2"; [ -z "$3" ] || tar -xzf "$3" -C "$2"; chown -hR "$4:$4" "$2"`,
		"sh", *rootfs, r.root, backup, strconv.Itoa(firstUser)))
	must(t, err)
	return r
}

// boot calls plug for the cables besides wan's, which is eth1.
func (r *router) boot(t *testing.T, plug func()) {
	t.Helper()
	users := []syscall.SysProcIDMap{{HostID: firstUser, Size: 1 << 16}}
	r.init = exec.Command("sh", "-ec", bootScript, "sh", string(r.host), r.root)
	r.init.Stderr = os.Stderr
	r.init.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWUSER | unix.CLONE_NEWNS | unix.CLONE_NEWPID | unix.CLONE_NEWNET |
			unix.CLONE_NEWUTS | unix.CLONE_NEWIPC | unix.CLONE_NEWCGROUP,
		UidMappings: users, GidMappings: users, GidMappingsEnableSetgroups: true,
		Credential: &syscall.Credential{}, Setsid: true,
	}
	start, err := r.init.StdinPipe()
	must(t, err)
	must(t, r.init.Start())
	ip(t, fmt.Sprintf("netns attach %s %d", r.host, r.init.Process.Pid))
	cable(t, internet, string(r.host), r.host, "eth1")
	ip(t, "-n internet link set "+string(r.host)+" master isp up")
	plug()
	_, err = io.WriteString(start, "\n")
	must(t, err)
	must(t, start.Close())
	// Until then, a command would run in this machine's root.
	await(t, func() error {
		_, err := os.Stat(r.path("/var/run/ubus/ubus.sock"))
		return err
	})
	r.await(t, "logread | grep -q 'init complete'")
}

// path is for what no link on the way could lead astray.
func (r *router) path(path string) string {
	return filepath.Join("/proc", strconv.Itoa(r.init.Process.Pid), "root", strings.Replace(path, "/var/", "/tmp/", 1))
}

func (r *router) cutPower(t *testing.T) {
	t.Helper()
	ip(t, "-n internet link delete "+string(r.host))
	must(t, r.init.Process.Kill())
	_ = r.init.Wait() // killed
	ip(t, "netns delete "+string(r.host))
}

func (r *router) setWAN(t *testing.T, state string) {
	t.Helper()
	ip(t, "-n internet link set "+string(r.host)+" "+state)
}

func (r *router) command(script string) *exec.Cmd {
	return exec.Command("nsenter", "--target", strconv.Itoa(r.init.Process.Pid), "--all", "--root", "--wd",
		"/usr/bin/env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "/bin/sh", "-ec", script)
}

func (r *router) try(script string) (string, error) {
	out, err := output(r.command(script))
	if err != nil {
		err = fmt.Errorf("%s: %w", r.host, err)
	}
	return out, err
}

func (r *router) run(t *testing.T, script string) string {
	t.Helper()
	out, err := r.try(script)
	must(t, err)
	return out
}

func (r *router) await(t *testing.T, script string) {
	t.Helper()
	await(t, func() error {
		_, err := r.try(script)
		return err
	})
}

// same fails unless the script prints what it printed earlier.
func (r *router) same(t *testing.T, script, earlier string) {
	t.Helper()
	if now := r.run(t, script); now != earlier {
		t.Fatalf("%s: %s\nwas:\n%s\nis:\n%s", r.host, script, earlier, now)
	}
}

func (r *router) awaitStatus(t *testing.T, good func(view.Status) bool) (s view.Status) {
	t.Helper()
	await(t, func() error {
		out, err := r.try("meshcluster status --json")
		if s = (view.Status{}); err == nil && (json.Unmarshal([]byte(out), &s) != nil || !good(s)) {
			return fmt.Errorf("%s: %s", r.host, out)
		}
		return err
	})
	return s
}

// install does what the README says. Before that, it keeps the router to the
// test's own internet, and declares the kernel modules installed: the kernel is
// this machine's.
func (r *router) install(t *testing.T, packages string) {
	t.Helper()
	keys, err := os.ReadDir(*feeds + "/1/keys")
	must(t, err)
	r.await(t, "nslookup "+serverName+" | grep -qF "+server)
	r.run(t, `: >/etc/opkg/distfeeds.conf
		for module in $(wget -qO- `+feedURL(1)+`/x86_64/Packages | grep -o 'kmod-[a-z0-9-]*' | sort -u); do
			[ -z "$(opkg status $module)" ] || continue
			printf 'Package: %s\nVersion: 1\nStatus: install ok installed\nArchitecture: x86_64\n\n' $module >>/usr/lib/opkg/status
			: >/usr/lib/opkg/info/$module.list
		done`)
	r.run(t, fmt.Sprintf(`wget -P /etc/opkg/keys %[1]s/keys/%[2]s
		echo "src/gz meshcluster %[1]s/x86_64" >>/etc/opkg/customfeeds.conf
		opkg update
		opkg install %[3]s`, feedURL(1), keys[0].Name(), packages))
}

func feedURL(release int) string { return fmt.Sprintf("http://%s/%d", serverName, release) }
