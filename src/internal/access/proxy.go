package access

import (
	"time"

	"meshcluster/internal/access/frame"
	"meshcluster/internal/mesh"
)

// The node answers for every client, also for its own. So no client learns
// another's MAC, and none has anything to unlearn when either of them moves.

// ReceiveFrame handles a frame from an access device. An error means that it was
// malformed.
func (p *Point) ReceiveFrame(now time.Time, device string, data []byte) error {
	f, err := frame.Parse(data)
	if err != nil || f.Kind == 0 || f.MAC == p.plan().RouterMAC() || !p.frames.allow(now, f.MAC) {
		return err
	}
	switch f.Kind {
	case frame.Beacon:
		p.receiveBeacon(now, device, f)
		return nil
	case frame.Routing:
		p.receiveRouting(now, device)
		return nil
	case frame.RouterSolicitation:
		p.advertiseTo(device, f.MAC)
	default:
	}
	cl := p.meet(now, f.MAC, device)
	if cl == nil {
		return nil
	}
	p.use(now, cl, f.Sender)
	switch {
	case f.Kind != frame.Question || f.Target == f.Sender:
	case f.Target.Is6() && f.Sender.IsUnspecified():
		p.use(now, cl, f.Target) // the claim is the mesh's test for duplicates
	case p.plan().Assignable(f.Target) && (!p.config.Settings.Isolate || f.Sender.IsUnspecified()):
		p.resolve(now, question{device, f})
	}
	return nil
}

func (p *Point) resolve(now time.Time, q question) {
	if cl := p.holders[q.Target]; cl != nil && (cl.mac == q.MAC || cl.find(q.Target).confirmed()) {
		p.answer(q, cl.mac)
		return
	}
	switch pl := p.seek(now, q.MAC, q.Target); {
	case pl == nil:
	case pl.node != 0:
		p.answer(q, pl.mac)
	case len(pl.waiting) < maxWaiting:
		pl.waiting = append(pl.waiting, q)
	}
}

// answer never tells a client that its own address is in use.
func (p *Point) answer(q question, holder mesh.MAC) {
	if holder != q.MAC {
		p.transmit(q.device, p.router().Answer(q.Frame))
	}
}
