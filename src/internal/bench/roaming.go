package bench

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

var roamingScenarios = []scenario{{
	name: "roam", title: "a talking client moves 100 times, with no association event", runs: 1,
	topology:   fixed(twoEnds()),
	contenders: []contender{ours},
	figures:    []string{"median gap, ms", "99th percentile gap, ms", "longest gap, ms"},
	measure:    roam,
	target:     target{high: 30},
}}

// twoEnds is a line with a gateway at each end.
func twoEnds() topology.Topology {
	t := topology.Line(5)
	t.Nodes[4].Gateway = true
	return t
}

func roam(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	const moves, interval = 100, 2 * time.Millisecond
	if err := settled(ctx, l, c, settleSmall); err != nil {
		return nil, err
	}
	stops := []*lab.Node{l.Nodes[1], l.Nodes[3]} // each prefers another gateway
	client, err := l.AddClient(stops[0])
	if err != nil {
		return nil, err
	}
	_, err = client.Lease(ctx)
	for _, n := range stops { // lays the cables
		err = errors.Join(err, client.Move(n), client.AwaitEcho(ctx, lab.Server))
	}
	var flows []*lab.Flow
	for _, network := range slices.Repeat([]string{"tcp", "udp"}, 10) {
		f, openErr := client.OpenFlow(ctx, network, lab.Server)
		if err != nil || openErr != nil {
			return nil, errors.Join(err, openErr)
		}
		defer f.Close()
		flows = append(flows, f)
	}

	var gaps []float64
	for move := range moves {
		stream, err := client.Ping(lab.Server, interval)
		if err != nil {
			return nil, err
		}
		err = errors.Join(lab.Sleep(ctx, 300*time.Millisecond+rand.N(200*time.Millisecond)), client.Move(stops[move%2]), stream.Await(ctx, 50))
		gaps = append(gaps, stream.Gap().Seconds()*1000)
		for _, f := range flows {
			err = errors.Join(err, f.Intact(ctx))
		}
		if err != nil {
			return nil, err
		}
	}
	slices.Sort(gaps)
	return []float64{gaps[moves/2], gaps[moves*99/100-1], gaps[moves-1]}, nil
}
