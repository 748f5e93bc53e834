package conntrack

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
)

const (
	// A Mirror holds at most maxMirrored connections, and maxEach for one address.
	// Those of an address that has more make way in no order.
	maxMirrored, maxEach = 32768, 1024
	eventBuffer          = 1 << 20
	// rereadGap keeps a storm of events from becoming a storm of dumps.
	rereadGap = 10 * time.Second
)

// Mirror follows the clients' connections by the kernel's events, because a dump
// takes too long for a handoff. It is safe for concurrent use.
type Mirror struct {
	events, table Conn
	pick          func(Entry) (c mesh.Connection, live bool)
	following     sync.WaitGroup

	mu       sync.Mutex
	buffer   []byte
	byClient map[netip.Addr]map[flow]struct{}
	count    int
	stale    bool // events were lost
	read     time.Time
}

// flow is a connection without its client's address, in half the space.
type flow struct {
	remote                 [16]byte
	clientPort, remotePort uint16
	protocol               uint8
}

// NewMirror takes a function that says which connection an entry is, if any, and
// whether to have it.
func NewMirror(pick func(Entry) (c mesh.Connection, live bool)) (m *Mirror, err error) {
	m = &Mirror{pick: pick, buffer: make([]byte, 2048), stale: true}
	if m.events, err = Dial(); err != nil {
		return nil, err
	}
	if m.table, err = Dial(); err != nil {
		return nil, errors.Join(err, m.events.Close())
	}
	err = m.events.SetReadBuffer(eventBuffer)
	for _, group := range []uint32{unix.NFNLGRP_CONNTRACK_NEW, unix.NFNLGRP_CONNTRACK_UPDATE, unix.NFNLGRP_CONNTRACK_DESTROY} {
		err = errors.Join(err, m.events.JoinGroup(group))
	}
	raw, rawErr := m.events.SyscallConn()
	if err = errors.Join(err, rawErr); err != nil {
		return nil, errors.Join(fmt.Errorf("follow connections: %w", err), m.Close())
	}
	m.following.Go(func() {
		_ = raw.Read(func(uintptr) bool { // ends with the socket
			m.mu.Lock()
			defer m.mu.Unlock()
			m.catchUp()
			if m.stale && time.Since(m.read) > rereadGap {
				m.reread()
			}
			return false
		})
	})
	return m, nil
}

// Close stops following.
func (m *Mirror) Close() error {
	err := errors.Join(m.table.Close(), m.events.Close())
	m.following.Wait()
	return err
}

// Of lists a client's connections, as of this very moment.
func (m *Mirror) Of(client netip.Addr) (list []mesh.Connection) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.catchUp(); m.stale && time.Since(m.read) > time.Second {
		m.reread()
	}
	for f := range m.byClient[client] {
		remote := netip.AddrPortFrom(netip.AddrFrom16(f.remote).Unmap(), f.remotePort)
		list = append(list, mesh.Connection{Protocol: f.protocol, Client: netip.AddrPortFrom(client, f.clientPort), Remote: remote})
	}
	return list
}

func (m *Mirror) catchUp() {
	for errors.Is(m.events.drain(m.buffer, m.event), unix.ENOBUFS) {
		m.stale = true
	}
}

func (m *Mirror) event(message []byte) {
	if len(message) < unix.NLMSG_HDRLEN || m.byClient == nil {
		return
	}
	if e, ok := parse(message[unix.NLMSG_HDRLEN:]); ok {
		e.Closed = e.Closed || binary.NativeEndian.Uint16(message[4:])&0xff == nl.IPCTNL_MSG_CT_DELETE
		m.note(e)
	}
}

func (m *Mirror) reread() {
	m.byClient, m.count = map[netip.Addr]map[flow]struct{}{}, 0
	m.stale = m.table.Each(0, 0, m.note) != nil
	m.read = time.Now()
	m.catchUp()
}

func (m *Mirror) note(e Entry) {
	c, live := m.pick(e)
	client, f := c.Client.Addr(), flow{c.Remote.Addr().As16(), c.Client.Port(), c.Remote.Port(), c.Protocol}
	flows := m.byClient[client]
	m.count -= len(flows)
	delete(flows, f)
	if live && !e.Closed && m.count+len(flows) < maxMirrored {
		if flows == nil {
			flows = map[flow]struct{}{}
			m.byClient[client] = flows
		}
		if len(flows) == maxEach {
			evict(flows)
		}
		flows[f] = struct{}{}
	}
	if m.count += len(flows); len(flows) == 0 {
		delete(m.byClient, client)
	}
}

// evict spares TCP where it can, which alone dies of a wrong gateway.
func evict(flows map[flow]struct{}) {
	var victim flow
	for victim = range flows {
		if victim.protocol != unix.IPPROTO_TCP {
			break
		}
	}
	delete(flows, victim)
}
