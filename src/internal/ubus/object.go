// Package ubus publishes an object on OpenWrt's message bus, and sends events.
// It speaks ubusd's protocol itself, and needs no library or program.
package ubus

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"meshcluster/internal/unixsock"
)

// SocketPath is where ubusd listens.
const SocketPath = "var/run/ubus/ubus.sock"

// The pause between attempts to connect grows with the time spent waiting.
const (
	minPause = 100 * time.Millisecond
	maxPause = 3 * time.Second
	// maxPauseElsewhere is for systems with no sign of ubus.
	maxPauseElsewhere = 10 * time.Minute
)

// Object is a set of methods under a name. It is safe for concurrent use.
type Object struct {
	Name    string
	Methods map[string]Method
	Log     *slog.Logger

	session atomic.Pointer[session] // while published
}

// Serve keeps the object published, whenever a ubusd listens at path, until ctx
// ends.
func (o *Object) Serve(ctx context.Context, path string) {
	for since, warned := time.Now(), false; ; {
		if conn, err := unixsock.Dial("unix", path); err == nil {
			published, err := o.serve(ctx, conn)
			if published {
				since, warned = time.Now(), false
			}
			if ctx.Err() == nil && !warned {
				o.Log.Warn("not on ubus; trying again", "error", err)
				warned = true
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause(time.Since(since), path)):
		}
	}
}

func pause(waited time.Duration, path string) time.Duration {
	limit := maxPause
	if _, err := os.Stat(filepath.Dir(path)); err != nil {
		limit = maxPauseElsewhere
	}
	return min(max(waited/4, minPause), limit)
}

// Emit sends the event NAME.topic, with data that marshals as a JSON object. It
// never waits: the event is lost if ubusd is away, or far behind.
func (o *Object) Emit(topic string, data any) {
	if s := o.session.Load(); s != nil {
		select {
		case s.events <- event{o.Name + "." + topic, data}:
		default:
		}
	}
}
