package cli

import (
	"fmt"
	"strings"
	"time"

	"meshcluster/internal/view"
)

func clients(c *call) error {
	return showWith(c, "clients", view.ClientsQuery{All: c.all}, func(t table, v view.Clients) {
		t.row("NAME", "MAC", "ADDRESSES", "NODE", "DEVICE", "SIGNAL", "LEASE", "LAST MOVE")
		for _, client := range v.Clients {
			addresses := strings.Trim(fmt.Sprint(client.Addresses), "[]")
			signal, move := either(client.SignalDBm != 0, fmt.Sprint(client.SignalDBm, " dBm"), "-"), "-"
			if m := client.LastMove; m != nil {
				move = fmt.Sprintf("%v ago, from %s", seconds(m.SecondsAgo), m.From)
			}
			t.row(orDash(client.Name), client.MAC, orDash(addresses), client.Node, client.Device, signal, orDash(seconds(client.LeaseSeconds)), move)
		}
		if len(v.Missing) > 0 {
			t.row("The clients of " + strings.Join(v.Missing, ", ") + " may be missing.")
		}
	})
}

func seconds(n uint32) time.Duration { return time.Duration(n) * time.Second }
