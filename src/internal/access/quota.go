package access

import (
	"time"

	"meshcluster/internal/mesh"
)

// quota bounds a kind of work in a second, for each client and for all, so that
// one client's flood neither starves the others nor reaches the backbone.
type quota struct {
	each, all int

	renews time.Time
	used   map[mesh.MAC]int
	total  int
}

func (q *quota) allow(now time.Time, mac mesh.MAC) bool {
	if !now.Before(q.renews) {
		q.renews, q.used, q.total = now.Add(time.Second), map[mesh.MAC]int{}, 0
	}
	if q.used[mac] == q.each || q.total == q.all {
		return false
	}
	q.used[mac]++
	q.total++
	return true
}
