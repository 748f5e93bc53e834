package topology

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"meshcluster/internal/netjson"
)

const (
	maxName = 24 // leaves room for a suffix within a node name's limit
	minMbit = 0.001
	maxMbit = 100000
)

// graph is netjson.Graph with room for what exporters really write: numbers
// as ids, and numbers in quotes.
type graph struct {
	Type   string `json:"type"`
	Metric string `json:"metric"`
	Nodes  []struct {
		ID             any            `json:"id"`
		LocalAddresses []string       `json:"local_addresses"`
		Properties     map[string]any `json:"properties"`
	} `json:"nodes"`
	Links []graphLink `json:"links"`
}

type graphLink struct {
	Source     any            `json:"source"`
	Target     any            `json:"target"`
	Cost       any            `json:"cost"`
	Properties map[string]any `json:"properties"`
}

// Load reads a NetJSON NetworkGraph from a file.
func Load(path string) (Topology, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return Topology{}, err
	}
	t, err := Parse(data)
	if err != nil {
		return Topology{}, fmt.Errorf("%s: %w", path, err)
	}
	return t, nil
}

// Parse reads a NetJSON NetworkGraph. If no node has the property "gateway",
// the most central one becomes the gateway.
func Parse(data []byte) (Topology, error) {
	var g graph
	if err := decode(data, &g); err != nil {
		return Topology{}, err
	}
	if !strings.EqualFold(strings.TrimSpace(g.Type), netjson.NetworkGraph) {
		return Topology{}, fmt.Errorf(`"type" is %q, want %q`, g.Type, netjson.NetworkGraph)
	}
	if len(g.Nodes) == 0 || len(g.Nodes) > MaxNodes {
		return Topology{}, fmt.Errorf(`"nodes" has %d entries, want 1 to %d`, len(g.Nodes), MaxNodes)
	}
	nodes, index, err := g.nodes()
	if err != nil {
		return Topology{}, err
	}
	links, err := g.links(index)
	if err != nil {
		return Topology{}, err
	}
	t := Topology{nodes, links}
	if len(t.Gateways()) == 0 {
		t.Nodes[t.centre()].Gateway = true
	}
	return t, nil
}

// nodes also returns their places, by everything that a link may call them.
func (g graph) nodes() ([]Node, map[string]int, error) {
	var nodes []Node
	index, taken := map[string]int{}, map[string]bool{}
	for i, n := range g.Nodes {
		id := text(n.ID)
		if id == "" {
			return nil, nil, fmt.Errorf(`nodes[%d]: no "id"`, i)
		}
		if first, ok := index[id]; ok {
			return nil, nil, fmt.Errorf("nodes[%d]: id %q is also that of nodes[%d]", i, id, first)
		}
		gateway, err := boolean(n.Properties["gateway"])
		if err != nil {
			return nil, nil, fmt.Errorf("nodes[%d] (%s): %w", i, id, err)
		}
		name := hostName(id)
		for k := 2; taken[name]; k++ {
			name = hostName(id) + "-" + strconv.Itoa(k)
		}
		index[id], taken[name] = i, true
		nodes = append(nodes, Node{name, gateway})
	}
	for i, n := range g.Nodes {
		for _, address := range n.LocalAddresses {
			if _, ok := index[address]; !ok {
				index[address] = i
			}
		}
	}
	return nodes, index, nil
}

// links merges the entries for each pair of nodes. What an entry says of its
// own direction beats what another says of its reverse, which beats a guess.
func (g graph) links(index map[string]int) ([]Link, error) {
	var pairs [][2]int
	directions := map[[2]int]direction{}
	for i, l := range g.Links {
		var ends [2]int
		for k, id := range []string{text(l.Source), text(l.Target)} {
			var ok bool
			if ends[k], ok = index[id]; !ok {
				return nil, fmt.Errorf("links[%d]: %s %q is not among the nodes", i, []string{"source", "target"}[k], id)
			}
		}
		there, back, err := l.directions(g.Metric)
		if err != nil {
			return nil, fmt.Errorf("links[%d] (%s to %s): %w", i, text(l.Source), text(l.Target), err)
		}
		if ends[0] == ends[1] { // between two radios of one node
			continue
		}
		if _, ok := directions[ends]; !ok {
			pairs = append(pairs, ends)
		}
		reverse := [2]int{ends[1], ends[0]}
		directions[ends] = directions[ends].merge(there)
		directions[reverse] = directions[reverse].merge(back)
	}
	var links []Link
	for _, p := range pairs {
		there, back := directions[p], directions[[2]int{p[1], p[0]}]
		links = append(links, Link{p[0], p[1], there.delivery.value, back.delivery.value, there.mbit.value, back.mbit.value})
	}
	return links, nil
}

type direction struct{ delivery, mbit figure }

// A figure is a number and how far to trust it.
type figure struct {
	value float64
	trust int
}

const (
	fromCost = iota + 1
	fromOtherDirection
	statedAsReverse
	stated
)

// merge keeps the better of two parallel links, as routing would.
func (d direction) merge(e direction) direction {
	return direction{best(d.delivery, e.delivery), best(d.mbit, e.mbit)}
}

func best(figures ...figure) figure {
	return slices.MaxFunc(figures, func(a, b figure) int {
		return cmp.Or(cmp.Compare(a.trust, b.trust), cmp.Compare(a.value, b.value))
	})
}

func (l graphLink) directions(metric string) (there, back direction, err error) {
	guess, errCost := deliveryFromCost(l.Cost, metric)
	var errDelivery, errRate error
	there.delivery, back.delivery, errDelivery = l.property("delivery", 0, 1)
	there.mbit, back.mbit, errRate = l.property("rate", minMbit, maxMbit)
	fallback := direction{delivery: figure{guess, fromCost}}
	return there.merge(fallback), back.merge(fallback), cmp.Or(errCost, errDelivery, errRate)
}

// property reads a property and its reverse. Either stands in for the other.
func (l graphLink) property(name string, low, high float64) (there, back figure, err error) {
	for _, key := range []string{name, "reverse_" + name} {
		s := text(l.Properties[key])
		if s == "" {
			continue
		}
		v, err := strconv.ParseFloat(s, 64)
		if valid := v == 0 || v >= low && v <= high; err != nil || !valid {
			return there, back, fmt.Errorf("%q is %s, want a number from %g to %g", key, s, low, high)
		}
		if key == name {
			there, back = figure{v, stated}, figure{v, fromOtherDirection}
		} else {
			there, back = best(there, figure{v, fromOtherDirection}), figure{v, statedAsReverse}
		}
	}
	return there, back, nil
}

// deliveryFromCost takes ETX to be the same loss each way. The costs of other
// metrics say nothing certain about loss.
func deliveryFromCost(cost any, metric string) (float64, error) {
	if cost == nil {
		return 1, nil
	}
	etx, err := strconv.ParseFloat(text(cost), 64)
	if err != nil || math.IsNaN(etx) {
		return 0, fmt.Errorf(`"cost" is %q, want a number`, text(cost))
	}
	if metric != "" && !strings.Contains(strings.ToLower(metric), "etx") {
		return 1, nil
	}
	return 1 / math.Sqrt(max(etx, 1)), nil
}

func text(v any) string {
	switch v := v.(type) {
	case nil:
		return ""
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64)
	default:
		return strings.TrimSpace(fmt.Sprint(v))
	}
}

func boolean(v any) (bool, error) {
	switch strings.ToLower(text(v)) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0", "":
		return false, nil
	}
	return false, errors.New(`"gateway" is ` + text(v) + ", want true or false")
}

// hostName makes a name of an id, which is often an IP or MAC address.
func hostName(id string) string {
	words := strings.FieldsFunc(strings.ToLower(id), func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9')
	})
	name := strings.Join(words, "-")
	return cmp.Or(strings.TrimRight(name[:min(len(name), maxName)], "-"), "node")
}

// centre returns the node that reaches the most others in the fewest hops,
// as harmonic centrality has it, from among the best connected.
func (t Topology) centre() int {
	const candidates = 32
	adjacent := t.Adjacent()
	nodes := make([]int, len(t.Nodes))
	for i := range nodes {
		nodes[i] = i
	}
	slices.SortStableFunc(nodes, func(a, b int) int { return len(adjacent[b]) - len(adjacent[a]) })
	centre, most := nodes[0], 0.0
	for _, i := range nodes[:min(len(nodes), candidates)] {
		closeness := 0.0
		for _, hops := range t.Hops(i) {
			if hops > 0 {
				closeness += 1 / float64(hops)
			}
		}
		if closeness > most {
			centre, most = i, closeness
		}
	}
	return centre
}
