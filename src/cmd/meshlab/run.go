package main

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

func runLab(args []string) error {
	flags := newFlags("run [OPTION...] TOPOLOGY", "Runs a daemon for each node, until Ctrl-C. TOPOLOGY is a NetJSON NetworkGraph,\n"+
		"grid:WxH or line:N. Links may have the properties delivery and reverse_delivery\n"+
		"(0 to 1) and rate and reverse_rate (Mbit/s), and nodes the property gateway.")
	daemon := daemonFlag(flags)
	metric := flags.String("metric", "ett", "the mesh's `METRIC`: ett, etx, airtime or hops")
	args, err := parse(flags, args)
	if err != nil {
		return err
	}
	if len(args) != 1 {
		return misuse(flags, "want one topology, such as grid:5x5")
	}
	return isolated(*daemon, func(ctx context.Context, daemon string) error {
		t, err := topology.Open(args[0])
		if err != nil {
			return err
		}
		l, err := lab.New(t, daemon)
		if err != nil {
			return err
		}
		// The kernel cleans up when this process ends.
		if err := l.Manager().Configure(lab.MetricSetting(*metric)); err != nil {
			return err
		}
		if err := l.Start(); err != nil {
			return err
		}
		go announceOnline(ctx, l)
		return serve(ctx, l, func() {
			far := t.Nodes[t.Farthest()].Name
			fmt.Printf("Running %d nodes and %d links. Ctrl-C ends the lab. In a second terminal, try:\n"+
				"  meshlab nodes\n  meshlab shell %s meshcluster routes\n  meshlab client %[3]s\n  meshlab picture mesh.svg\n",
				len(t.Nodes), len(t.Links), far)
		})
	})
}

// announceOnline says how many nodes have reached the internet, until all have.
func announceOnline(ctx context.Context, l *lab.Lab) {
	const patience = 5 * time.Minute
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var online atomic.Int64
	start := time.Now()
	go func() {
		for shown := int64(0); lab.Sleep(ctx, 5*time.Second) == nil; {
			if now := online.Load(); now != shown {
				fmt.Printf("%d of %d nodes are online.\n", now, len(l.Nodes))
				shown = now
			}
		}
	}()
	err := lab.Each(l.Nodes, func(n *lab.Node) error {
		err := n.AwaitEcho(ctx, lab.Server)
		if err == nil {
			online.Add(1)
		}
		return err
	})
	if err == nil {
		fmt.Printf("All nodes are online after %.1f s.\n", time.Since(start).Seconds())
	}
}
