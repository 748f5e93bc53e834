package ubus

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"meshcluster/internal/unixsock"
)

// sampleFile is a session between ubusd and the sample object, a message a line:
// "<" from ubusd, ">" to it. TestRealUbusd records it.
const sampleFile = "testdata/session.txt"

// sampleJSON has every type that the ubus command can send.
const sampleJSON = `{"array":[1,"two",[],{}],"bool":true,"double":0.25,"int32":-2147483648,"int64":4294967295,"null":null,"string":"héllo","table":{"abc":false}}`

var sampleEvent = map[string]string{"event": "up"}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// serveSample publishes an object until the test ends.
func serveSample(t *testing.T, path string) *Object {
	type echoArgs struct {
		Value map[string]json.RawMessage `json:"value"`
	}
	o := &Object{Name: "sample", Log: slog.New(slog.DiscardHandler)}
	o.Methods = map[string]Method{
		"echo": NewMethod(func(_ context.Context, args echoArgs) (any, error) { return args.Value, nil }),
		"fail": NewMethod(func(context.Context, struct{}) (any, error) { return nil, errors.New("no luck") }),
		"huge": NewMethod(func(context.Context, struct{}) (any, error) {
			return map[string]string{"text": strings.Repeat("x", maxBody)}, nil
		}),
		"slow": NewMethod(func(ctx context.Context, _ struct{}) (any, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		}),
	}
	done := make(chan struct{})
	go func() {
		o.Serve(t.Context(), path)
		close(done)
	}()
	t.Cleanup(func() { <-done })
	return o
}

// bus stands in for ubusd.
type bus struct {
	*testing.T
	listener net.Listener
	conn     net.Conn
}

func newBus(t *testing.T) (*bus, *Object) {
	path := filepath.Join(t.TempDir(), strings.Repeat("long", 30), "ubus.sock")
	o := serveSample(t, path) // before there is a socket, or its folder
	must(t, os.Mkdir(filepath.Dir(path), 0o755))
	l, err := unixsock.Listen(path)
	must(t, err)
	must(t, l.SetDeadline(time.Now().Add(time.Minute)))
	t.Cleanup(func() { l.Close() })
	return &bus{T: t, listener: l}, o
}

func (b *bus) accept() {
	conn, err := b.listener.Accept()
	must(b, err)
	must(b, conn.SetDeadline(time.Now().Add(time.Minute)))
	b.Cleanup(func() { conn.Close() })
	b.conn = conn
}

func (b *bus) write(data []byte) {
	_, err := b.conn.Write(data)
	must(b, err)
}

func (b *bus) read() message {
	m, err := readMessage(b.conn)
	must(b, err)
	return m
}

func (b *bus) greet(answer Status) {
	b.accept()
	b.write(message{kind: msgHello}.encode())
	if m := b.read(); m.kind != msgAddObject {
		b.Fatalf("got %+v", m)
	}
	b.write(message{kind: msgStatus, attrs: attrs{attrStatus: word(uint32(answer))}}.encode())
}

func (b *bus) invoke(seq uint16, method string, args []byte) {
	b.write(message{msgInvoke, seq, 7, attrs{attrObject: word(2000), attrMethod: cString(method), attrData: args}}.encode())
}

func (b *bus) expect(seq uint16, want Status, says string) {
	b.Helper()
	data, status := b.read(), b.read()
	if status.seq != seq || !bytes.Equal(status.attrs[attrStatus], word(uint32(want))) || !bytes.Contains(data.attrs[attrData], []byte(says)) {
		b.Errorf("want call %d to end in %d and %q, got %+v after %q", seq, want, says, status, data.attrs[attrData])
	}
}

type sample struct {
	fromBus bool
	data    []byte
}

func samples(t testing.TB) (all []sample) {
	text, err := os.ReadFile(sampleFile)
	must(t, err)
	for line := range strings.Lines(string(text)) {
		data, err := hex.DecodeString(strings.TrimSpace(line[1:]))
		must(t, err)
		all = append(all, sample{line[0] == '<', data})
	}
	return all
}

func TestRecordedSession(t *testing.T) {
	b, o := newBus(t)
	b.accept()
	for i, s := range samples(t) {
		if s.fromBus {
			b.write(s.data)
			continue
		}
		if s.data[1] == msgInvoke {
			o.Emit("news", sampleEvent)
		}
		got := make([]byte, len(s.data))
		if _, err := io.ReadFull(b.conn, got); err != nil || !bytes.Equal(got, s.data) {
			t.Fatalf("line %d: got %x, %v", i+1, got, err)
		}
	}
}

func TestSlowCallsBlockNoOtherAndAreBounded(t *testing.T) {
	b, _ := newBus(t)
	b.greet(ok)
	b.invoke(1, "slow", nil)
	b.invoke(2, "fail", nil)
	b.expect(2, Failed, "no luck")

	b.conn.Close()
	b.greet(ok)
	for range maxCalls {
		b.invoke(3, "slow", nil)
	}
	b.invoke(4, "fail", nil)
	b.expect(4, NoMemory, "too many")
}

func TestBadArgumentsAreRefused(t *testing.T) {
	b, _ := newBus(t)
	b.greet(ok)
	b.invoke(1, "echo", []byte{0x83, 0, 0, 99})
	b.expect(1, InvalidArgument, "malformed")
	b.invoke(2, "echo", make([]byte, maxArgs+wordSize))
	b.expect(2, InvalidArgument, "more than")
}

func TestTriesAgainAfterRefusalAndGarbage(t *testing.T) {
	b, _ := newBus(t)
	b.greet(InvalidArgument)
	b.greet(ok)
	b.write(bytes.Repeat([]byte{0xff}, 12))
	b.greet(ok)
	b.invoke(1, "fail", nil)
	b.expect(1, Failed, "no luck")
}

func TestEmitNeverWaits(t *testing.T) {
	b, o := newBus(t)
	b.greet(ok)
	const flood = 100 * maxEvents
	for range flood { // far more than the socket holds, and nobody reads
		o.Emit("news", sampleEvent)
	}
	if m := b.read(); !bytes.Contains(m.attrs[attrData], []byte("sample.news")) {
		t.Errorf("got %+v", m)
	}
}

func TestRarelyWakesWithoutUbus(t *testing.T) {
	dir, attempts := t.TempDir(), 0
	for waited := time.Duration(0); waited < 24*time.Hour; attempts++ {
		waited += pause(waited, filepath.Join(dir, SocketPath))
	}
	if attempts > 200 {
		t.Errorf("%d attempts in a day", attempts)
	}
	if got := pause(24*time.Hour, filepath.Join(dir, "ubus.sock")); got != maxPause {
		t.Errorf("where ubusd has been, the pause is %v", got)
	}
}
