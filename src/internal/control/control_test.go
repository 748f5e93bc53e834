package control

import (
	"context"
	"encoding/json"
	"errors"
	"path/filepath"
	"strings"
	"testing"
)

func TestCallsReachADaemonUnderALongPath(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("long", 40))
	if err := Call(dir, "echo", nil, nil); !errors.Is(err, ErrNotRunning) {
		t.Errorf("before the start: %v", err)
	}
	lock, err := Lock(dir)
	if err != nil {
		t.Fatal(err)
	}
	defer lock.Close()
	if _, err := Lock(dir); !errors.Is(err, ErrRunning) {
		t.Errorf("a second lock: %v", err)
	}
	l, err := Listen(dir)
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		Serve(ctx, l, func(_ context.Context, method string, args json.RawMessage) (any, error) {
			if method != "echo" {
				return nil, errors.New("no " + method)
			}
			return args, nil
		})
	}()

	var echoed string
	if err := Call(dir, "echo", "hello", &echoed); err != nil || echoed != "hello" {
		t.Errorf("echo: %q, %v", echoed, err)
	}
	if err := Call(dir, "other", nil, nil); err == nil || err.Error() != "no other" {
		t.Errorf("a failing call: %v", err)
	}
	stop()
	<-stopped
	if err := Call(dir, "echo", nil, nil); !errors.Is(err, ErrNotRunning) {
		t.Errorf("after the end: %v", err)
	}
}
