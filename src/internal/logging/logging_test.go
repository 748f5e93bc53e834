package logging

import (
	"log/slog"
	"strings"
	"testing"
)

func TestHostileNameStaysOnItsLine(t *testing.T) {
	var out strings.Builder
	log := slog.New(Handler{Sink: Stream(&out), Level: slog.LevelInfo}).With("device", "mesh0")
	log.Debug("hidden")
	log.Warn("link up", "neighbor", "a\nb\x1b[2J", "name", "Dachböden")
	want := `warn  link up (device mesh0, neighbor "a\nb\x1b[2J", name Dachböden)` + "\n"
	if !strings.HasSuffix(out.String(), want) || strings.Count(out.String(), "\n") != 1 {
		t.Errorf("got %q", out.String())
	}
}
