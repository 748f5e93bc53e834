package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"meshcluster/internal/lab/topology"
	"meshcluster/internal/logging"
	"meshcluster/internal/mesh"
	"meshcluster/internal/sim"
	"meshcluster/internal/uci"
)

const (
	simJoinLimit = 10 * time.Minute
	simSettling  = time.Minute
)

func runSim(args []string) error {
	flags := newFlags("sim [OPTION...] TOPOLOGY",
		"Runs the daemon's protocol code on virtual time, from invites to an idle mesh,\n"+
			"and checks every change of a route for a loop. TOPOLOGY is a NetJSON file,\n"+
			"grid:WxH or line:N. The same seed gives the same run.")
	var options sim.Options
	flags.Uint64Var(&options.Seed, "seed", 1, "the `NUMBER` that decides every random choice")
	flags.StringVar((*string)(&options.Metric), "metric", string(mesh.ETT), "the metric's `NAME`: ett, etx, airtime or hops")
	flags.DurationVar(&options.Jitter, "jitter", 0, "delay each packet by up to this `TIME`, which reorders them")
	duration := flags.Duration("duration", 10*time.Minute, "the virtual `TIME` for which the idle mesh is measured")
	verbose := flags.Bool("log", false, "print the nodes' logs")
	rest, err := parse(flags, args)
	if err != nil {
		return err
	}
	if len(rest) != 1 || *duration < time.Second || options.Jitter < 0 {
		return misuse(flags, "sim takes one topology, a duration of at least 1s and no negative jitter")
	}
	metrics := []string{string(mesh.ETT), string(mesh.ETX), string(mesh.Airtime), string(mesh.Hops)}
	if !slices.Contains(metrics, string(options.Metric)) {
		return uci.Unknown("metric", string(options.Metric), metrics)
	}
	if *verbose {
		options.Log = logging.Handler{Sink: logging.Stream(os.Stdout), Level: slog.LevelDebug}
	}
	t, err := topology.Open(rest[0])
	if err != nil {
		return err
	}
	return simulate(t, options, *duration)
}

func simulate(t topology.Topology, options sim.Options, duration time.Duration) error {
	s, err := sim.New(t, options)
	if err != nil {
		return err
	}
	const line = "%-34s %s\n"
	fmt.Printf(line, "Nodes, links, gateways", fmt.Sprint(len(t.Nodes), ", ", len(t.Links), ", ", len(t.Gateways())))
	offline := s.RunUntil(simJoinLimit, 50*time.Millisecond, s.Online)
	if offline == nil {
		fmt.Printf(line, "All online after", s.Elapsed())
	}
	s.Run(simSettling)
	f := s.Measure(duration)
	fmt.Printf(line, "Echoes answered", fmt.Sprintf("%.4f, or %.4f of the best paths'", f.EchoOdds, f.EchoOdds/sim.BestEchoOdds(t)))
	fmt.Printf(line, "Parent changes a node in 10 min", fmt.Sprintf("%.3f", f.ParentChanges))
	fmt.Printf(line, "Idle control bytes a node", fmt.Sprintf("%.1f a second", f.BytesPerSecond))
	if s.Loop == nil {
		fmt.Printf(line, "Forwarding loops", "none")
	}
	return errors.Join(s.Loop, offline)
}
