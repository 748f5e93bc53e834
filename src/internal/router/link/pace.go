package link

import (
	"math/rand/v2"
	"time"
)

const (
	idleInterval  = 5 * time.Second
	busyInterval  = time.Second
	eagerInterval = 200 * time.Millisecond
	// eagerHellos measure a new link in about twenty seconds.
	eagerHellos = 80
	// Eager hellos come from an allowance, so that neighbours at the edge of
	// range, which come and go all day, cannot keep a node talking.
	maxAllowance  = 4 * eagerHellos
	allowanceRate = 20 * time.Second

	// News waits briefly, so that one hello carries it all and neighbours that
	// have the same news do not collide.
	newsDelay   = 10 * time.Millisecond
	minHelloGap = 25 * time.Millisecond
)

// pace decides when hellos are sent: quickly while links are new or in use,
// and otherwise slowly.
type pace struct {
	last, next time.Time
	eager      int // hellos left before the idle interval is reached
	allowance  int
	refilled   time.Time
}

func newPace(now time.Time) pace { return pace{next: now, allowance: maxAllowance, refilled: now} }

// hurry asks that the next few hellos be quick ones.
func (p *pace) hurry(now time.Time, hellos int) {
	elapsed := now.Sub(p.refilled)
	p.refilled = now.Add(-(elapsed % allowanceRate))
	p.allowance = min(p.allowance+int(elapsed/allowanceRate), maxAllowance)

	granted := min(max(hellos-p.eager, 0), p.allowance)
	p.eager += granted
	p.allowance -= granted
}

func (p *pace) soon(now time.Time, random *rand.Rand) {
	at := now.Add(jitter(newsDelay, random))
	if earliest := p.last.Add(minHelloGap); at.Before(earliest) {
		at = earliest
	}
	if at.Before(p.next) {
		p.next = at
	}
}

// sent schedules the next hello, and returns the longest that it may take.
func (p *pace) sent(now time.Time, busy bool, random *rand.Rand) time.Duration {
	// The interval doubles with every second one of the last ten eager hellos.
	interval := min(eagerInterval<<max(5-p.eager/2, 0), idleInterval)
	if busy {
		interval = min(interval, busyInterval)
	}
	p.eager = max(p.eager-1, 0)
	p.last, p.next = now, now.Add(jitter(interval, random))
	return interval
}

// jitter takes up to a quarter off, as RFC 5148 advises.
func jitter(d time.Duration, random *rand.Rand) time.Duration {
	return d - time.Duration(random.Int64N(int64(d/4)))
}
