// Package unixsock opens Unix sockets at paths of any length. A socket's address
// holds no more than 107 bytes, and a root folder alone can be longer.
package unixsock

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
)

// Dial connects to a socket. The network is "unix" or "unixgram".
func Dial(network, path string) (*net.UnixConn, error) {
	return at(path, func(name string) (*net.UnixConn, error) {
		return net.DialUnix(network, nil, &net.UnixAddr{Net: network, Name: name})
	})
}

// Listen makes a stream socket, whose file stays when it is closed.
func Listen(path string) (*net.UnixListener, error) {
	l, err := at(path, func(name string) (*net.UnixListener, error) {
		return net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: name})
	})
	if err == nil {
		l.SetUnlinkOnClose(false) // the name that it was given is no longer valid
	}
	return l, err
}

// at names the socket by way of its open folder.
func at[T any](path string, use func(name string) (*T, error)) (*T, error) {
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), filepath.Base(path)))
}
