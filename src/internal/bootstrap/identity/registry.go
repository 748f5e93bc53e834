package identity

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"meshcluster/internal/mesh"
)

// MaxName is the length in bytes to which a node's name is cut, before any suffix.
const MaxName = 48

// MaxMembers bounds the registry, which a manager keeps in memory and in flash.
const MaxMembers = 4096

// Record is a manager's note of one member.
type Record struct {
	Subject
	Invite InviteID `json:"invite,omitempty"` // the one that let it in
}

// Registry lists every node that a manager has admitted, by rising number.
type Registry []Record

// Admit returns the record for a key, and the registry that holds it; r itself
// is left as it was. A known key keeps its number. A name that is taken gets
// the node's number as a suffix.
func (r Registry) Admit(key Key, name string, invite InviteID, plan mesh.Plan) (Record, Registry, error) {
	next := slices.Clone(r)
	i := slices.IndexFunc(r, func(m Record) bool { return m.Key == key })
	if i < 0 {
		var last mesh.NodeID
		if len(r) > 0 {
			last = r[len(r)-1].Node
		}
		if last >= plan.MaxNode() || len(r) >= MaxMembers {
			return Record{}, r, fmt.Errorf("the mesh is full: it has room for %d nodes", min(plan.MaxNode(), MaxMembers))
		}
		i, next = len(r), append(next, Record{Subject{Node: last + 1, Key: key}, invite})
	}
	next[i].Name = r.distinct(CleanName(name), next[i].Node)
	return next[i], next, nil
}

func (r Registry) distinct(name string, id mesh.NodeID) string {
	taken := func(name string) bool {
		return slices.ContainsFunc(r, func(m Record) bool { return m.Node != id && strings.EqualFold(m.Name, name) })
	}
	unique := name
	for n := int(id); taken(unique); n++ {
		unique = name + "-" + strconv.Itoa(n)
	}
	return unique
}

// CleanName makes a name short, not empty, and safe to show on a terminal.
func CleanName(name string) string {
	name = strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return -1
		}
		return r
	}, name)
	name = strings.TrimSpace(strings.ToValidUTF8(name[:min(len(name), MaxName)], ""))
	if name == "" {
		return "node"
	}
	return name
}
