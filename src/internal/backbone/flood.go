package backbone

import "time"

// Flooder reaches all members. That is dear, so it is the last resort, and the
// caller bounds its rate.
type Flooder interface {
	// Flood is like Send, to every other member.
	Flood(now time.Time, port Port, payload []byte)
}
