package cli

import (
	"fmt"
	"strings"
	"time"

	"meshcluster/internal/view"
)

func clients(c *call) error {
	return show(c, "clients", func(t table, v view.Clients) {
		t.row("NAME", "MAC", "ADDRESSES", "NODE", "DEVICE", "LEASE")
		for _, client := range v.Clients {
			addresses := strings.Trim(fmt.Sprint(client.Addresses), "[]")
			t.row(orDash(client.Name), client.MAC, addresses, client.Node, client.Device, time.Duration(client.LeaseSeconds)*time.Second)
		}
	})
}
