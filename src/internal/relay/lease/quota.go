package lease

import (
	"time"

	"meshcluster/internal/mesh"
)

// Requests taken in a second: from one MAC, and from all those without a lease.
const (
	clientQuota   = 10
	strangerQuota = 100
)

// quota keeps one client's flood from starving the others. Its table holds at
// most strangerQuota entries beyond one for each lease.
type quota struct {
	renews    time.Time
	used      map[mesh.MAC]uint8
	strangers int
}

func (q *quota) allow(now time.Time, mac mesh.MAC, known bool) bool {
	if !now.Before(q.renews) {
		*q = quota{renews: now.Add(time.Second), used: map[mesh.MAC]uint8{}}
	}
	if q.used[mac] == clientQuota || !known && q.strangers == strangerQuota {
		return false
	}
	q.used[mac]++
	if !known {
		q.strangers++
	}
	return true
}
