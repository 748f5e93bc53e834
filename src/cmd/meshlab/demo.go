package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

const (
	demoPatience = 2 * time.Minute
	demoMbit     = 50
	demoDownload = 8 << 20
	demoInterval = 10 * time.Millisecond
)

func runDemo(args []string) error {
	flags := newFlags("demo [OPTION...]", "Starts a small mesh, puts a client online, silences the transit node in use, and moves the client.")
	daemon := daemonFlag(flags)
	picture := flags.String("picture", "", "draw the mesh as it ends up into the SVG `FILE`")
	args, err := parse(flags, args)
	if err != nil {
		return err
	}
	if len(args) != 0 {
		return misuse(flags, "want no argument")
	}
	return isolated(*daemon, func(ctx context.Context, daemon string) error {
		ctx, cancel := context.WithTimeout(ctx, demoPatience)
		defer cancel()
		t := topology.Diamond()
		for i := range t.Links {
			t.Links[i].Mbit, t.Links[i].ReverseMbit = demoMbit, demoMbit
		}
		l, err := lab.New(t, daemon)
		if err != nil {
			return err
		}
		d := demo{lab: l, edge: l.Node("edge"), start: time.Now()}
		for _, step := range []func(context.Context) error{d.formMesh, d.connectClient, d.loseTransit, d.roam} {
			if err := step(ctx); err != nil {
				return err
			}
		}
		if *picture != "" {
			if err := os.WriteFile(*picture, l.Picture(), 0o666); err != nil {
				return err
			}
		}
		fmt.Println("\nFor a mesh to explore: meshlab run grid:5x5")
		return nil
	})
}

type demo struct {
	lab    *lab.Lab
	edge   *lab.Node
	client *lab.Client
	start  time.Time
}

func (d *demo) say(format string, args ...any) {
	fmt.Printf("%5.1f s  %s\n", time.Since(d.start).Seconds(), fmt.Sprintf(format, args...))
}

func (d *demo) formMesh(ctx context.Context) error {
	fmt.Printf(`Four real daemons in network namespaces, on links of %d Mbit/s:

                     left
                    /    \
     client --- edge      gateway --- the lab's internet
                    \    /
                     right

`, demoMbit)
	if err := d.lab.Start(); err != nil {
		return err
	}
	d.say("The gateway has created a mesh. The others hold only its invite.")
	if err := lab.AwaitOnline(ctx, d.lab.Nodes...); err != nil {
		return err
	}
	d.say("All four are members, and reach the internet.")
	return nil
}

func (d *demo) connectClient(ctx context.Context) (err error) {
	if d.client, err = d.lab.AddClient(d.edge); err != nil {
		return err
	}
	address, err := d.client.Lease(ctx)
	if err != nil {
		return err
	}
	d.say("A stock DHCP client at the edge has leased %s.", address)
	public, err := d.client.PublicAddress(ctx)
	if err != nil {
		return err
	}
	d.say("A web server sees it as %s, the gateway's uplink.", public)
	return d.download(ctx, demoDownload)
}

func (d *demo) download(ctx context.Context, size int64) error {
	start := time.Now()
	size, err := d.client.Download(ctx, size)
	if err != nil {
		return err
	}
	d.say("The client has downloaded %d MiB at %.1f Mbit/s.", size>>20, float64(size)*8/1e6/time.Since(start).Seconds())
	return nil
}

func (d *demo) loseTransit(ctx context.Context) error {
	stream, err := d.client.Ping(lab.Server, demoInterval)
	if err != nil {
		return err
	}
	if err := stream.Await(ctx, 200); err != nil {
		return err
	}
	before, err := d.edge.Gateway()
	if err != nil {
		return err
	}
	transit := d.lab.Node(before.Via)
	if transit == nil {
		return errors.New("the edge names no transit node")
	}
	if err := d.lab.Silence(transit, true); err != nil {
		return err
	}
	d.say("It pings every %v by way of %q, which now goes silent without warning.", demoInterval, before.Via)
	if err := stream.Await(ctx, 200); err != nil {
		return err
	}
	echoes := stream.Stop()
	after, err := d.edge.Gateway()
	if err != nil {
		return err
	}
	d.say("Traffic resumed by way of %q after %d ms; %d of %d echoes were lost.",
		after.Via, echoes.Outage.Milliseconds(), echoes.Sent-echoes.Answered, echoes.Sent)
	return d.download(ctx, demoDownload)
}

func (d *demo) roam(ctx context.Context) error {
	way, err := d.edge.Gateway()
	if err != nil {
		return err
	}
	there := d.lab.Node(way.Via)
	for _, n := range []*lab.Node{there, d.edge} { // lays the cables
		if err := errors.Join(d.client.Move(n), d.client.AwaitEcho(ctx, lab.Server)); err != nil {
			return err
		}
	}
	d.say("It downloads again, and meanwhile walks over to %q and back.", there.Name)
	downloaded := make(chan error, 1)
	go func() { downloaded <- d.download(ctx, 2*demoDownload) }()
	for _, n := range []*lab.Node{there, d.edge} {
		stream, err := d.client.Ping(lab.Server, demoInterval)
		if err != nil {
			return err
		}
		if err := errors.Join(stream.Await(ctx, 40), d.client.Move(n), stream.Await(ctx, 20)); err != nil {
			return err
		}
		d.say("At %q it has the same address and connection; its pings paused for %d ms.", n.Name, stream.Gap().Milliseconds())
	}
	return <-downloaded
}
