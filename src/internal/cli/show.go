package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"

	"meshcluster/internal/control"
	"meshcluster/internal/logging"
	"meshcluster/internal/view"
)

// table lines up rows of cells.
type table struct{ *tabwriter.Writer }

func (t table) row(cells ...any) {
	words := make([]string, len(cells))
	for i, cell := range cells {
		words[i] = logging.Printable(fmt.Sprint(cell))
	}
	fmt.Fprintln(t, strings.Join(words, "\t"))
}

// show asks the daemon for a view, and prints it as JSON or as a table.
func show[View any](c *call, method string, draw func(table, View)) error {
	return showWith(c, method, nil, draw)
}

func showWith[View any](c *call, method string, args any, draw func(table, View)) error {
	var raw json.RawMessage
	err := control.Call(c.root.RunDir(), method, args, &raw)
	if errors.Is(err, control.ErrNotRunning) {
		return fmt.Errorf("%w: start it with 'meshcluster run', or as a service", err)
	} else if err != nil {
		return err
	}
	if c.json || draw == nil {
		out := json.NewEncoder(c.stdout)
		out.SetIndent("", "  ")
		return out.Encode(raw)
	}
	var v View
	if err := json.Unmarshal(raw, &v); err != nil {
		return err
	}
	t := table{tabwriter.NewWriter(c.stdout, 0, 0, 2, ' ', 0)}
	draw(t, v)
	return t.Flush()
}

func status(c *call) error {
	return show(c, "status", func(t table, s view.Status) {
		t.row("Node", s.Name)
		if s.State == view.Member {
			drawMembership(t, s)
		} else {
			t.row("State", s.State+": "+s.Detail)
		}
		for _, d := range s.Devices {
			t.row("Device "+d.Name, strings.Join(append([]string{d.Role, d.State}, d.Families...), ", "))
		}
		for line := range strings.Lines(s.Fault) {
			t.row("Fault", strings.TrimSpace(line))
		}
		n := s.Counters
		t.row("Packets", fmt.Sprintf("%d received; %d malformed, %d unauthenticated, %d replayed", n.Received, n.Malformed, n.Unauthenticated, n.Replayed))
		t.row("Version", s.Version)
	})
}

func drawMembership(t table, s view.Status) {
	t.row("State", fmt.Sprintf("%s, number %d", either(s.Manager, "manager", "member"), s.ID))
	t.row("Mesh", fmt.Sprintf("%s (%s), metric %s%s", s.Mesh, s.MeshID, s.Metric, either(s.Encrypted, ", encrypted", "")))
	t.row("Addresses", fmt.Sprintf("%v, %v", s.IPv4, s.IPv6))
	t.row("Internet", either(s.Online, "through "+s.Gateway, "no gateway is in reach"))
	t.row("Neighbors", s.Neighbors)
	t.row("Routes", s.Routes)
	t.row("Clients", s.Clients)
}

func neighbors(c *call) error {
	return show(c, "neighbors", func(t table, v view.Neighbors) {
		t.row("NAME", "DEVICE", "STATE", "IN", "OUT", "RATE", "COST", "ADDRESS")
		for _, n := range v.Neighbors {
			rate := either(n.RateMbit > 0, fmt.Sprint(n.RateMbit, " Mbit/s"), "-")
			t.row(n.Name, n.Device, n.State, percent(n.DeliveryIn), percent(n.DeliveryOut), rate, orDash(n.Cost), n.Address)
		}
	})
}

func routes(c *call) error {
	return show(c, "routes", func(t table, v view.Routes) {
		t.row("NAME", "ADDRESS", "KIND", "VIA", "DEVICE", "HOPS", "COST")
		for _, r := range v.Routes {
			t.row(r.Name, r.Address, r.Kind, r.Via, r.Device, orDash(r.Hops), orDash(r.Cost))
		}
	})
}

func gateways(c *call) error {
	return show(c, "gateways", func(t table, v view.Gateways) {
		t.row("NAME", "HEALTH", "IP", "VIA", "HOPS", "COST", "RTT ms", "LOAD Mbit/s", "CONNS", "SHARE", "WHY")
		for _, g := range v.Gateways {
			families := strings.Trim(either(g.IPv4, "4", "")+"+"+either(g.IPv6, "6", ""), "+")
			load := fmt.Sprintf("%.1f", g.LoadMbit) + either(g.CapacityMbit > 0, fmt.Sprintf(" of %.1f", g.CapacityMbit), "")
			t.row(g.Name, g.Health, orDash(families), orDash(g.Via), g.Hops, g.Cost, orDash(g.RoundTripMs), load, g.Connections, fmt.Sprint(g.Share, "%"), g.Reason)
		}
		for _, g := range v.Gateways {
			for _, p := range g.Networks {
				t.row(fmt.Sprintf("%v is behind %s.", p, g.Name))
			}
		}
	})
}

func topology(c *call) error { return show[any](c, "topology", nil) }

func percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }

func orDash[T comparable](v T) string {
	var zero T
	return either(v != zero, fmt.Sprint(v), "-")
}

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}
