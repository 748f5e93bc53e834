package logging

import (
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func listen(t *testing.T, path string) net.PacketConn {
	t.Helper()
	os.Remove(path)
	c, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

func TestSyslogFollowsItsLogger(t *testing.T) {
	var missed strings.Builder
	path := filepath.Join(t.TempDir(), "log")
	sink, when := Syslog(path, "tag", Stream(&missed)), time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
	sink(when, slog.LevelInfo, "too early")

	for level, priority := range map[slog.Level]int{slog.LevelDebug: 31, slog.LevelInfo: 30, slog.LevelWarn: 28, slog.LevelError: 27} {
		logger := listen(t, path) // a new one each time
		sink(when, level, "news")
		got := make([]byte, maxDatagram)
		_ = logger.SetDeadline(time.Now().Add(time.Minute)) // it is open
		n, _, err := logger.ReadFrom(got)
		if want := fmt.Sprintf("<%d>Jan  2 03:04:05 tag[%d]: news", priority, os.Getpid()); string(got[:n]) != want {
			t.Errorf("got %q, %v; want %q", got[:n], err, want)
		}
		logger.Close()
	}
	if !strings.HasSuffix(missed.String(), "too early\n") {
		t.Errorf("the fallback got %q", missed.String())
	}
}

func TestStalledLoggerIsPassedOver(t *testing.T) {
	path, missed := filepath.Join(t.TempDir(), "log"), 0
	listen(t, path)
	sink := Syslog(path, "tag", func(time.Time, slog.Level, string) { missed++ })
	for range 10000 {
		sink(time.Now(), slog.LevelInfo, "nobody reads this")
	}
	if missed == 0 {
		t.Error("no line reached the fallback")
	}
}
