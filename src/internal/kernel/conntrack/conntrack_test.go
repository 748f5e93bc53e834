package conntrack

import (
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
	"meshcluster/internal/nstest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func entry(protocol uint8, from, to string) Entry {
	return Entry{Protocol: protocol, From: netip.MustParseAddrPort(from), To: netip.MustParseAddrPort(to), Mark: 7 << 24}
}

var samples = []Entry{
	entry(unix.IPPROTO_TCP, "10.0.0.2:1000", "192.0.2.1:443"),
	entry(unix.IPPROTO_UDP, "[fd00::2]:1000", "[2001:db8::1]:53"),
	entry(unix.IPPROTO_ICMP, "10.0.0.2:77", "192.0.2.1:0"),
	entry(unix.IPPROTO_ICMPV6, "[fd00::2]:77", "[2001:db8::1]:0"),
}

func connection(e Entry) mesh.Connection {
	return mesh.Connection{Protocol: e.Protocol, Client: e.From, Remote: e.To}
}

func TestMirrorFollowsWhatIsPut(t *testing.T) {
	const mask = 0xff000000
	var c Conn
	var m *Mirror
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ns := nstest.New(t)
	must(ns.Do(func() (err error) { c, err = Dial(); return err }))
	defer c.Close()
	must(c.Put(samples[1:2], mask)) // for the dump to find
	must(ns.Do(func() (err error) {
		m, err = NewMirror(func(e Entry) (mesh.Connection, bool) { return connection(e), e.Mark == 7<<24 })
		return err
	}))
	defer m.Close()
	has := func(e Entry) bool { return slices.Contains(m.Of(e.From.Addr()), connection(e)) }
	if !has(samples[1]) {
		t.Error("a connection from before the start is missing")
	}
	must(c.Put(samples, mask))
	for _, e := range samples {
		if !has(e) {
			t.Errorf("%+v is missing", e)
		}
	}
	moved := samples[0]
	moved.Mark = 8 << 24
	if must(c.Put([]Entry{moved}, mask)); has(moved) {
		t.Error("a connection with another mark is still there")
	}

	var many []Entry
	for port := range uint16(3 * maxEach) {
		many = append(many, samples[0])
		many[port].From = netip.AddrPortFrom(samples[0].From.Addr(), 2000+port)
	}
	if must(c.Put(many, mask)); len(m.Of(samples[0].From.Addr())) > maxEach || !has(samples[3]) {
		t.Error("one client's connections are unbounded, or push out another's")
	}
}

func FuzzParse(f *testing.F) {
	for _, e := range samples {
		f.Add(e.message(0).Data)
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		if e, ok := parse(message); ok && !e.From.IsValid() {
			t.Errorf("got %+v", e)
		}
	})
}
