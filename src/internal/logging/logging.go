// Package logging writes log records as lines for people to read.
package logging

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// Sink takes a finished line, which has no line break.
type Sink func(when time.Time, level slog.Level, line string)

// Stream is a Sink that puts the time and the level before each line.
func Stream(w io.Writer) Sink {
	return func(when time.Time, level slog.Level, line string) {
		fmt.Fprintf(w, "%s %-5s %s\n", when.Format("2006-01-02 15:04:05.000"), strings.ToLower(level.String()), line)
	}
}

// Handler is a slog.Handler that writes "message (key value, key value)".
type Handler struct {
	Sink  Sink
	Level slog.Leveler
	attrs []slog.Attr
}

// Enabled implements slog.Handler.
func (h Handler) Enabled(_ context.Context, level slog.Level) bool { return level >= h.Level.Level() }

// Handle implements slog.Handler.
func (h Handler) Handle(_ context.Context, r slog.Record) error {
	var details []string
	add := func(a slog.Attr) bool {
		details = append(details, a.Key+" "+Printable(a.Value.String()))
		return true
	}
	for _, a := range h.attrs {
		add(a)
	}
	r.Attrs(add)

	line := Printable(r.Message)
	if len(details) > 0 {
		line += " (" + strings.Join(details, ", ") + ")"
	}
	h.Sink(r.Time, r.Level, line)
	return nil
}

// WithAttrs implements slog.Handler.
func (h Handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.attrs = slices.Concat(h.attrs, attrs)
	return h
}

// WithGroup implements slog.Handler. Groups are not shown.
func (h Handler) WithGroup(string) slog.Handler { return h }

// Printable quotes text that could forge a line or steer a terminal. Names come
// from other nodes and from clients.
func Printable(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar }) {
		return strconv.Quote(text)
	}
	return text
}
