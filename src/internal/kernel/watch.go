package kernel

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/nft"
)

// subscribe runs in Open, so that nothing is missed before Watch starts.
func (k *Kernel) subscribe() (err error) {
	if k.samples, err = nft.DialSamples(); err != nil {
		return fmt.Errorf("is another daemon running, or the module nfnetlink_log missing? %w", err)
	}
	k.routingChanges, err = listen(unix.NETLINK_ROUTE,
		unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_NETCONF,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV6_NETCONF)
	if err != nil {
		return err
	}
	if k.firewallChanges, err = listen(unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES); err != nil {
		return err
	}
	// Close makes the table dial again, and so tell of its socket.
	k.firewall.Dialed = func(c *netlink.Conn) error { return ignore(k.firewallChanges, c) }
	return errors.Join(ignore(k.routingChanges, k.routing.Conn), k.firewall.Close())
}

func listen(protocol int, groups ...uint32) (*netlink.Conn, error) {
	c, err := netlink.Dial(protocol, nil)
	if err != nil {
		return nil, err
	}
	for _, group := range groups {
		if err := c.JoinGroup(group); err != nil {
			return nil, errors.Join(err, c.Close())
		}
	}
	return c, nil
}

// ignore has the kernel keep from a listener the news of what a writer did, and
// of its own neighbour discovery, which grows with the number of clients.
func ignore(listener, writer *netlink.Conn) error {
	const typeOffset, portOffset = 4, 12 // in a netlink header
	// A filter loads numbers in network order, and netlink's are in the host's.
	port := binary.BigEndian.Uint32(binary.NativeEndian.AppendUint32(nil, writer.PID()))
	neighbor := binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, unix.RTM_NEWNEIGH))
	const jumpIfEqual = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	return listener.SetBPF([]bpf.RawInstruction{
		{Op: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: portOffset},
		{Op: jumpIfEqual, K: port, Jt: 3},
		{Op: jumpIfEqual, K: 0, Jf: 3},
		{Op: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: typeOffset},
		{Op: jumpIfEqual, K: uint32(neighbor), Jf: 1},
		{Op: unix.BPF_RET | unix.BPF_K, K: 0},
		{Op: unix.BPF_RET | unix.BPF_K, K: 1<<32 - 1},
	})
}

// Watch calls emit for each event, from its own goroutine, until ctx is done;
// it then returns nil. While emit blocks, events wait in the kernel.
func (k *Kernel) Watch(ctx context.Context, emit func(Event)) error {
	readers, ctx := errgroup.WithContext(ctx)
	events := make(chan Event)
	readers.Go(func() error {
		return k.receive(ctx, k.routingChanges, events, Disturbed{}, func(m netlink.Message) Event {
			return disturbedIf(k.started && k.disturbedBy(m))
		})
	})
	readers.Go(func() error {
		return k.receive(ctx, k.firewallChanges, events, Disturbed{}, func(m netlink.Message) Event {
			return disturbedIf(nft.Concerns(m))
		})
	})
	readers.Go(func() error { return k.receive(ctx, k.samples, events, nil, k.traffic) })
	for {
		select {
		case e := <-events:
			emit(e)
		case <-ctx.Done():
			for _, c := range []*netlink.Conn{k.routingChanges, k.firewallChanges, k.samples} {
				_ = c.SetReadDeadline(time.Now()) // fails only if closed, which also ends the read
			}
			return readers.Wait()
		}
	}
}

// receive passes on what judge makes of each message, and overflow when the
// kernel has had to drop some. A nil event is no event.
func (k *Kernel) receive(ctx context.Context, c *netlink.Conn, events chan<- Event, overflow Event, judge func(netlink.Message) Event) error {
	if err := c.SetReadDeadline(time.Time{}); err != nil {
		return err
	}
	for ctx.Err() == nil {
		var batch []Event
		messages, err := c.Receive()
		if errors.Is(err, unix.ENOBUFS) {
			batch = append(batch, overflow)
		} else if err != nil && ctx.Err() == nil {
			return fmt.Errorf("watch the kernel: %w", err)
		}
		k.mu.Lock()
		for _, m := range messages {
			batch = append(batch, judge(m))
		}
		k.mu.Unlock()
		for _, e := range slices.Compact(batch) {
			if e != nil {
				select {
				case events <- e:
				case <-ctx.Done():
				}
			}
		}
	}
	return nil
}

func disturbedIf(disturbed bool) Event {
	if disturbed {
		return Disturbed{}
	}
	return nil
}
