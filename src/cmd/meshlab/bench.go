package main

import (
	"context"
	"os"

	"meshcluster/internal/bench"
)

func runBench(args []string) error {
	var o bench.Options
	flags := newFlags("bench [OPTION...] [SCENARIO...]", "Measures meshcluster beside babeld. All scenarios take about 45 minutes.\n\n"+
		bench.Scenarios()+"\nTables go to standard output, progress to standard error.")
	daemon := daemonFlag(flags)
	flags.StringVar(&o.Leipzig, "leipzig", "../shared/topologies/leipzig.json", "the NetJSON `FILE` for that scenario, which is skipped without it")
	flags.IntVar(&o.Runs, "runs", 0, "run each contender `N` times (default: 1 to 5, by scenario)")
	names, err := parse(flags, args)
	if err != nil {
		return err
	}
	if o.Runs < 0 {
		return misuse(flags, "--runs cannot be negative")
	}
	return isolated(*daemon, func(ctx context.Context, daemon string) error {
		o.Executable = daemon
		return bench.Run(ctx, o, names, os.Stdout, os.Stderr)
	})
}
