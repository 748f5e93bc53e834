package kernel

import (
	"errors"
	"maps"

	"meshcluster/internal/kernel/conntrack"
	"meshcluster/internal/mesh"
)

// Connections counts the open connections that this node has pinned to each
// gateway; for itself, all that it takes to the internet. It can be slow, and
// may run beside the other methods.
func (k *Kernel) Connections() (map[mesh.NodeID]int, error) {
	k.mu.Lock()
	marks, self := maps.Clone(k.marks), k.Self
	k.mu.Unlock()

	table, err := conntrack.Dial()
	if err != nil {
		return nil, err
	}
	var byMark [256]int
	err = table.Each(0, 0, func(e conntrack.Entry) {
		if !e.Closed {
			byMark[e.Mark>>24]++
		}
	})
	counts := map[mesh.NodeID]int{self: byMark[exit]}
	for gateway, m := range marks {
		counts[gateway] = byMark[m]
	}
	return counts, errors.Join(err, table.Close())
}
