package ubus

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"
)

const (
	maxCalls  = 64  // under way at once
	maxEvents = 256 // waiting to be sent
	// maxArgs keeps what a call holds in memory small.
	maxArgs = 64 << 10
	// maxResult leaves room for the other attributes.
	maxResult = maxBody - 64

	// callTimeout is below the 20 s after which LuCI gives up.
	callTimeout = 15 * time.Second
	// busTimeout is how long ubusd may take to greet, or to read.
	busTimeout = 10 * time.Second

	// eventObject is ubusd's own object, which passes events on.
	eventObject = 1
	// sessionArgument is added to every call that comes through uhttpd.
	sessionArgument = "ubus_rpc_session"
)

// session is one connection to ubusd.
type session struct {
	conn    net.Conn
	methods map[string]Method
	events  chan event
}

type event struct {
	ID   string `json:"id"`
	Data any    `json:"data"`
}

// serve publishes the object and answers calls, until the connection fails.
func (o *Object) serve(ctx context.Context, conn net.Conn) (published bool, err error) {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { conn.Close() })

	s := &session{conn, o.Methods, make(chan event, maxEvents)}
	o.session.Store(s)
	defer o.session.Store(nil)
	if err := s.publish(o.Name); err != nil {
		return false, err
	}
	o.Log.Info("published on ubus", "object", o.Name)
	running.Go(func() { s.sendEvents(ctx) })

	room := make(chan struct{}, maxCalls)
	for {
		m, err := readMessage(conn)
		if err != nil {
			return true, err
		}
		if m.kind != msgInvoke {
			continue // the status of an event, or news of a subscriber
		}
		select {
		case room <- struct{}{}:
			running.Go(func() {
				result, err := s.call(ctx, m)
				s.reply(m, result, err)
				<-room
			})
		default:
			s.reply(m, nil, Error{NoMemory, errors.New("too many calls are under way")})
		}
	}
}

func (s *session) publish(name string) error {
	signatures := map[string]map[string]int{}
	for name, method := range s.methods {
		signatures[name] = method.signature
	}
	signature, err := encodeTable(signatures)
	if err = errors.Join(err, s.conn.SetReadDeadline(time.Now().Add(busTimeout))); err != nil {
		return err
	}
	for {
		switch m, err := readMessage(s.conn); {
		case err != nil:
			return err
		case m.kind == msgHello:
			s.send(message{kind: msgAddObject, attrs: attrs{attrPath: cString(name), attrSignature: signature}})
		case m.kind == msgStatus && bytes.Equal(m.attrs[attrStatus], word(uint32(ok))):
			return s.conn.SetReadDeadline(time.Time{})
		case m.kind == msgStatus:
			return fmt.Errorf("ubusd refuses the object %s: does another program hold that name?", name)
		}
	}
}

// send closes the connection if it fails, which the reader notices. One Write
// is never mixed with another's bytes.
func (s *session) send(m message) {
	err := s.conn.SetWriteDeadline(time.Now().Add(busTimeout))
	if err == nil {
		_, err = s.conn.Write(m.encode())
	}
	if err != nil {
		s.conn.Close()
	}
}

func (s *session) call(ctx context.Context, m message) ([]byte, error) {
	name := string(bytes.TrimSuffix(m.attrs[attrMethod], []byte{0}))
	method, known := s.methods[name]
	if !known {
		return nil, Error{MethodNotFound, fmt.Errorf("there is no method %.64q", name)}
	}
	args, err := argsOf(m.attrs[attrData])
	if err != nil {
		return nil, Error{InvalidArgument, err}
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	v, err := method.Call(ctx, args)
	if err != nil {
		return nil, err
	}
	result, err := encodeTable(v)
	if len(result) > maxResult {
		return nil, Error{NoMemory, errors.New("the answer is too large for ubus: use the command line")}
	}
	return result, err
}

func argsOf(data []byte) (json.RawMessage, error) {
	if len(data) > maxArgs {
		return nil, fmt.Errorf("the arguments take more than %d bytes", maxArgs)
	}
	args, err := decodeTable(data, 0)
	if err != nil {
		return nil, err
	}
	delete(args, sessionArgument)
	return json.Marshal(args)
}

// reply gives a failure's reason as data, since a status has no text.
func (s *session) reply(to message, result []byte, failure error) {
	if bytes.Equal(to.attrs[attrNoReply], []byte{1}) {
		return
	}
	status := ok
	if failure != nil {
		status = statusOf(failure)
		result, _ = encodeTable(map[string]string{"error": fmt.Sprintf("%.4096s", failure)}) // any text fits
	}
	object := to.attrs[attrObject]
	s.send(message{msgData, to.seq, to.peer, attrs{attrObject: object, attrData: append([]byte{}, result...)}})
	s.send(message{msgStatus, to.seq, to.peer, attrs{attrObject: object, attrStatus: word(uint32(status))}})
}

func (s *session) sendEvents(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case e := <-s.events:
			if data, err := encodeTable(e); err == nil && len(data) <= maxResult {
				s.send(message{kind: msgInvoke, peer: eventObject,
					attrs: attrs{attrObject: word(eventObject), attrMethod: cString("send"), attrData: data}})
			}
		}
	}
}
