package enrol

import "time"

// backoff is a timer that slows down gently: a link that delivers one packet in
// ten needs many early tries, and doubling would allow it only a few.
type backoff struct {
	first, longest time.Duration

	interval time.Duration
	next     time.Time // zero while stopped
}

func (b *backoff) restart(now time.Time) { b.interval, b.next = b.first, now }

func (b *backoff) stop() { b.next = time.Time{} }

// fire reports whether the timer is due, and if so sets it again.
func (b *backoff) fire(now time.Time) bool {
	if b.next.IsZero() || now.Before(b.next) {
		return false
	}
	b.next = now.Add(b.interval)
	b.interval = min(b.interval*9/8, b.longest)
	return true
}
