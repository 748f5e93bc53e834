package daemon

import (
	"errors"
	"io"
	"slices"
	"sync"

	"meshcluster/internal/kernel"
)

// sockets is one kind of socket, on each of some devices.
type sockets[C io.Closer] []bound[C]

type bound[C io.Closer] struct {
	device kernel.Device
	conn   C
}

// sync makes the set match the devices. Each socket gets a goroutine, which
// calls read until it fails.
func (s *sockets[C]) sync(devices []kernel.Device, readers *sync.WaitGroup, read func(kernel.Device, C) error, open func(kernel.Device) (C, error)) error {
	*s = slices.DeleteFunc(*s, func(b bound[C]) bool {
		gone := !slices.Contains(devices, b.device)
		if gone {
			b.conn.Close()
		}
		return gone
	})
	var failures error
	for _, d := range devices {
		if slices.ContainsFunc(*s, func(b bound[C]) bool { return b.device == d }) {
			continue
		}
		conn, err := open(d)
		if err != nil {
			failures = errors.Join(failures, err)
			continue
		}
		*s = append(*s, bound[C]{d, conn})
		readers.Go(func() {
			for read(d, conn) == nil {
				continue
			}
		})
	}
	return failures
}

// use calls f with a device's socket, if it has one.
func (s sockets[C]) use(device string, f func(C) error) error {
	for _, b := range s {
		if b.device.Name == device {
			return f(b.conn)
		}
	}
	return nil
}

func (s *sockets[C]) close() {
	for _, b := range *s {
		b.conn.Close()
	}
	*s = nil
}
