package access

import (
	"math"
	"net/netip"
	"time"

	"meshcluster/internal/mesh"
)

// The kinds of message. docs/protocol.md gives their fields.
const (
	kindClaims      = 1
	kindVerdicts    = 2
	kindConnections = 3
	kindQueries     = 4
	kindSearches    = 5 // queries for everyone
	kindLocations   = 6
	kindEchoes      = 7
)

// claim says that a client is at the sender.
type claim struct {
	mac   mesh.MAC
	clock uint64
	age   age
	// arriving asks for what the client had elsewhere. Without it the holdings
	// are all that it has, and a claim with none is a withdrawal.
	arriving bool
	name     string
	holdings []holding
}

// verdict answers a claim, or says later that it has been overtaken.
type verdict struct {
	mac    mesh.MAC
	clock  uint64 // the claim's
	ruling ruling
	// rival overtook the claim. If that was accepted, it is the node before.
	rival stamp
	age   age // the rival's
	// connections counts those that were sent ahead of the verdict.
	connections uint16
	name        string
	brought     []holding // from the node before
	taken       []holding // by other clients
}

type ruling uint8

// An unknown ruling ends the retries and changes nothing else.
const (
	accepted  ruling = 1
	overtaken ruling = 2 // by a later claim to the same MAC
	full      ruling = 3
)

// holding is an address, and for how long its client has had it.
type holding struct {
	addr   netip.Addr
	tenure age
}

// carried is a connection of a client's that the sender carries.
type carried struct {
	mac mesh.MAC
	mesh.Connection
}

// query asks where an address is.
type query struct{ addr netip.Addr }

// location answers a query. Its node is zero if the sender does not know.
type location struct {
	addr netip.Addr
	mac  mesh.MAC
	node mesh.NodeID
}

// echo says that the sender heard a beacon on a client port.
type echo struct{ token uint64 }

// stamp orders the claims to one MAC.
type stamp struct {
	clock uint64
	node  mesh.NodeID
}

func (s stamp) before(t stamp) bool {
	return s.clock < t.clock || s.clock == t.clock && s.node < t.node
}

// age is the milliseconds since something happened. Nodes that share no time of
// day can still compare ages.
type age uint32

const unknownAge age = math.MaxUint32

func ageOf(then, now time.Time) age {
	if then.IsZero() {
		return unknownAge
	}
	return age(min(max(now.Sub(then).Milliseconds(), 0), int64(unknownAge-1)))
}

func (a age) since(now time.Time) time.Time {
	if a == unknownAge {
		return time.Time{}
	}
	return now.Add(-time.Duration(a) * time.Millisecond)
}

// outlasts settles two clients' claims to one address. The margin is for the
// time that a message takes, so that all judges agree.
func (h holding) outlasts(since, now time.Time) bool {
	return h.tenure.since(now).Add(time.Second).Before(since)
}

func (c claim) append(b []byte) []byte {
	b = be.AppendUint32(be.AppendUint64(append(b, c.mac[:]...), c.clock), uint32(c.age))
	var flags byte
	if c.arriving {
		flags = 1
	}
	return appendHoldings(appendCounted(append(b, flags), []byte(c.name)), c.holdings)
}

func (r *reader) claim() claim {
	return claim{r.mac(), r.uint64(), r.age(), r.byte()&1 != 0, r.name(), r.holdings()}
}

func (v verdict) append(b []byte) []byte {
	b = append(be.AppendUint64(append(b, v.mac[:]...), v.clock), byte(v.ruling))
	b = be.AppendUint16(be.AppendUint64(b, v.rival.clock), uint16(v.rival.node))
	b = be.AppendUint16(be.AppendUint32(b, uint32(v.age)), v.connections)
	return appendHoldings(appendHoldings(appendCounted(b, []byte(v.name)), v.brought), v.taken)
}

func (r *reader) verdict() verdict {
	return verdict{r.mac(), r.uint64(), ruling(r.byte()), stamp{r.uint64(), r.node()}, r.age(), r.uint16(), r.name(), r.holdings(), r.holdings()}
}

func (c carried) append(b []byte) []byte {
	b = append(append(b, c.mac[:]...), c.Protocol)
	for _, end := range []netip.AddrPort{c.Client, c.Remote} {
		b = be.AppendUint16(appendCounted(b, end.Addr().AsSlice()), end.Port())
	}
	return b
}

func (r *reader) carried() carried {
	return carried{r.mac(), mesh.Connection{Protocol: r.byte(), Client: r.addrPort(), Remote: r.addrPort()}}
}

func (q query) append(b []byte) []byte { return appendCounted(b, q.addr.AsSlice()) }
func (r *reader) query() query         { return query{r.addr()} }

func (l location) append(b []byte) []byte {
	return be.AppendUint16(append(appendCounted(b, l.addr.AsSlice()), l.mac[:]...), uint16(l.node))
}

func (r *reader) location() location { return location{r.addr(), r.mac(), r.node()} }

func (e echo) append(b []byte) []byte { return be.AppendUint64(b, e.token) }
func (r *reader) echo() echo          { return echo{r.uint64()} }
