package logging

import (
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"
	"time"

	"meshcluster/internal/unixsock"
)

const (
	daemonFacility = 3 << 3
	// maxDatagram is what OpenWrt's logd reads of one.
	maxDatagram = 1023
	// syslogTimeout keeps a logger that has stalled from stalling the daemon.
	syslogTimeout = 50 * time.Millisecond
	// syslogPause is how long one that has stalled is left alone.
	syslogPause = 5 * time.Second
)

type syslog struct {
	path string

	mu        sync.Mutex
	conn      *net.UnixConn
	stalledAt time.Time
}

// Syslog is a Sink that writes to the socket at path, as syslog(3) does. Lines
// that it cannot deliver go to fallback.
func Syslog(path, tag string, fallback Sink) Sink {
	s := &syslog{path: path}
	return func(when time.Time, level slog.Level, line string) {
		datagram := fmt.Appendf(nil, "<%d>%s %s[%d]: %s", daemonFacility|severity(level), when.Format(time.Stamp), tag, os.Getpid(), line)
		if !s.deliver(datagram[:min(len(datagram), maxDatagram)]) {
			fallback(when, level, line)
		}
	}
}

func severity(level slog.Level) int {
	switch {
	case level >= slog.LevelError:
		return 3
	case level >= slog.LevelWarn:
		return 4
	case level >= slog.LevelInfo:
		return 6
	default:
		return 7
	}
}

func (s *syslog) deliver(datagram []byte) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.stalledAt) < syslogPause {
		return false
	}
	err := s.write(datagram)
	if os.IsTimeout(err) {
		s.stalledAt = time.Now()
	} else if err != nil {
		err = s.write(datagram) // a logger that has restarted has a new socket
	}
	return err == nil
}

func (s *syslog) write(datagram []byte) (err error) {
	if s.conn == nil {
		if s.conn, err = unixsock.Dial("unixgram", s.path); err != nil {
			return err
		}
	}
	if err = s.conn.SetWriteDeadline(time.Now().Add(syslogTimeout)); err == nil {
		_, err = s.conn.Write(datagram)
	}
	if err != nil {
		s.conn.Close()
		s.conn = nil
	}
	return err
}
