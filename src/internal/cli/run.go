package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"meshcluster/internal/control"
	"meshcluster/internal/daemon"
	"meshcluster/internal/logging"
	"meshcluster/internal/version"
)

// gcPercent also scales the collector's smallest heap, from 4 MiB to 1.
const gcPercent = 25

func run(c *call) error {
	// The daemon does one thing at a time, and every further processor costs
	// memory and wake-ups.
	runtime.GOMAXPROCS(1)
	debug.SetGCPercent(gcPercent)

	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	defer signal.Stop(reload)

	level := new(slog.LevelVar)
	sink := logging.Stream(c.stderr)
	if c.syslog {
		sink = logging.Syslog(c.root.Path("dev/log"), "meshcluster", sink)
	}
	return daemon.Run(ctx, c.root, reload, slog.New(logging.Handler{Sink: sink, Level: level}), level)
}

func cleanup(c *call) error {
	lock, err := control.Lock(c.root.RunDir())
	if errors.Is(err, control.ErrRunning) {
		return errors.New("the daemon is running, and would put everything back: stop it first")
	} else if err != nil {
		return err
	}
	defer lock.Close()
	return c.root.Undo()
}

func printVersion(c *call) error {
	fmt.Fprintln(c.stdout, "meshcluster", version.Number)
	return nil
}
