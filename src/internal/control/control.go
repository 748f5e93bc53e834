// Package control is how commands reach a running daemon: one JSON request and
// one JSON response on a Unix socket that only the daemon's user can open.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"meshcluster/internal/unixsock"
)

const (
	socketName = "control.sock"
	lockName   = "lock"
	timeout    = 15 * time.Second
	maxRequest = 64 << 10
	maxCallers = 16
)

// Errors that running act on.
var (
	ErrNotRunning = errors.New("the daemon is not running")
	ErrRunning    = errors.New("the daemon is running")
)

// Handler answers a request. Several run at once.
type Handler func(ctx context.Context, method string, args json.RawMessage) (any, error)

type request struct {
	Method string          `json:"method"`
	Args   json.RawMessage `json:"args,omitempty"`
}

type response struct {
	Result any    `json:"result,omitempty"`
	Error  string `json:"error,omitempty"`
}

// LockFile is the file that the daemon holds open.
func LockFile(dir string) string { return filepath.Join(dir, lockName) }

// Lock makes the caller the only daemon that uses dir, until it closes the file.
func Lock(dir string) (io.Closer, error) {
	if err := errors.Join(os.MkdirAll(filepath.Dir(dir), 0o755), os.MkdirAll(dir, 0o700)); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(LockFile(dir), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		f.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, ErrRunning
		}
		return nil, fmt.Errorf("lock %s: %w", f.Name(), err)
	}
	return f, nil
}

// Listen opens the socket in a dir that the caller has locked.
func Listen(dir string) (*net.UnixListener, error) {
	if err := os.Remove(filepath.Join(dir, socketName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return unixsock.Listen(filepath.Join(dir, socketName))
}

// Serve answers requests until ctx ends, and then closes the listener.
func Serve(ctx context.Context, l *net.UnixListener, handle Handler) {
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() {
		<-ctx.Done()
		l.Close()
	})
	room := make(chan struct{}, maxCallers)
	for ctx.Err() == nil {
		c, err := l.Accept()
		if err != nil {
			select { // out of descriptors, if not closed
			case <-ctx.Done():
			case <-time.After(time.Second):
			}
			continue
		}
		room <- struct{}{}
		running.Go(func() {
			answer(ctx, c, handle)
			<-room
		})
	}
}

func answer(ctx context.Context, c net.Conn, handle Handler) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	context.AfterFunc(ctx, func() { c.Close() })

	var q request
	var r response
	err := json.NewDecoder(io.LimitReader(c, maxRequest)).Decode(&q)
	if err == nil {
		r.Result, err = handle(ctx, q.Method, q.Args)
	}
	if err != nil {
		r = response{Error: err.Error()}
	}
	_ = json.NewEncoder(c).Encode(r) // the caller has gone
}

// Call sends a request to the daemon that uses dir, and decodes its result.
func Call(dir, method string, args, result any) error {
	c, err := unixsock.Dial("unix", filepath.Join(dir, socketName))
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return ErrNotRunning
	case errors.Is(err, fs.ErrPermission):
		return errors.New("only root may talk to the daemon")
	case err != nil:
		return err
	}
	defer c.Close()

	q, r := request{Method: method}, response{Result: result}
	if q.Args, err = json.Marshal(args); err != nil {
		return err
	}
	if err := errors.Join(c.SetDeadline(time.Now().Add(timeout)), json.NewEncoder(c).Encode(q)); err != nil {
		return fmt.Errorf("cannot ask the daemon: %w", err)
	}
	if err := json.NewDecoder(c).Decode(&r); err != nil {
		return fmt.Errorf("the daemon does not answer: %w", err)
	}
	if r.Error != "" {
		return errors.New(r.Error)
	}
	return nil
}
