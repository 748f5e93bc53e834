package mdns

import "time"

// quota allows so many uses a second for each key, and for all together.
type quota[K comparable] struct {
	each, all int

	renews time.Time
	used   map[K]int
	total  int
}

func (q *quota[K]) allow(now time.Time, key K) bool {
	if !now.Before(q.renews) {
		q.renews, q.used, q.total = now.Add(time.Second), map[K]int{}, 0
	}
	if q.used[key] == q.each || q.total == q.all {
		return false
	}
	q.used[key]++
	q.total++
	return true
}

// memory holds keys for a while, and forgets its oldest when it is full.
type memory[K comparable] struct {
	size int

	until map[K]time.Time
	order []K
}

func (m *memory[K]) keep(key K, until time.Time) {
	if m.until == nil {
		m.until = map[K]time.Time{}
	}
	if _, known := m.until[key]; !known {
		if len(m.order) == m.size {
			delete(m.until, m.order[0])
			m.order = m.order[1:]
		}
		m.order = append(m.order, key)
	}
	m.until[key] = until
}

func (m *memory[K]) has(now time.Time, key K) bool { return now.Before(m.until[key]) }
