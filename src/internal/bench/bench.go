// Package bench measures meshcluster beside its peers, in the same labs and
// in the same run.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

// runPatience bounds one run of one contender.
const runPatience = 8 * time.Minute

// Options say what to measure with.
type Options struct {
	Executable string // meshcluster
	Leipzig    string // the path of that topology
	Runs       int    // 0 for each scenario's own number
}

// A scenario is one experiment, which each contender goes through in turn.
type scenario struct {
	name, title string
	runs        int
	topology    func(Options) (topology.Topology, error)
	contenders  []contender // the first is compared with the others
	figures     []string
	// measure returns the figures, with NaN for one that does not apply.
	measure func(context.Context, *lab.Lab, contender) ([]float64, error)
	target  target
}

// A target bounds the median of the first contender's first figure, or its
// ratio to a rival's. Of low and high, one is set.
type target struct {
	rival     string
	low, high float64
}

// Scenarios returns a line for each scenario, with its name and what it does.
func Scenarios() string {
	var list strings.Builder
	for _, s := range scenarios {
		fmt.Fprintf(&list, "  %-9s %s\n", s.name, s.title)
	}
	return list.String()
}

// Run measures the named scenarios, or all, and writes tables to out and each
// run's figures to progress. A missed target is shown, but is not an error.
func Run(ctx context.Context, o Options, names []string, out, progress io.Writer) error {
	var chosen []scenario
	for _, name := range names {
		i := slices.IndexFunc(scenarios, func(s scenario) bool { return s.name == name })
		if i < 0 {
			return fmt.Errorf("no scenario %q; there are:\n%s", name, Scenarios())
		}
		chosen = append(chosen, scenarios[i])
	}
	if chosen == nil {
		chosen = scenarios
	}
	var errs []error
	for _, s := range chosen {
		fmt.Fprintf(out, "\n%s: %s\n", s.name, s.title)
		errs = append(errs, s.run(ctx, o, out, progress))
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return errors.Join(errs...)
}

func (s scenario) run(ctx context.Context, o Options, out, progress io.Writer) error {
	t, err := s.topology(o)
	if errors.Is(err, os.ErrNotExist) {
		fmt.Fprintf(out, "  SKIPPED: %v\n", err)
		return nil
	} else if err != nil {
		return err
	}
	if o.Runs > 0 {
		s.runs = o.Runs
	}
	s.contenders = slices.DeleteFunc(slices.Clone(s.contenders), func(c contender) bool {
		_, err := exec.LookPath(c.needs)
		absent := c.needs != "" && err != nil
		if absent {
			fmt.Fprintf(out, "  SKIPPED %s: not installed\n", c.name)
		}
		return absent
	})
	var errs []error
	results := results{}
	for run := range s.runs {
		// By turns, so that a noisy minute does not fall on one contender.
		for _, c := range s.contenders {
			figures, err := s.once(ctx, o, t, c)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if err != nil {
				errs = append(errs, fmt.Errorf("%s, %s, run %d: %w", s.name, c.name, run+1, err))
				fmt.Fprintf(out, "  FAILED run %d of %s\n", run+1, c.name)
				continue
			}
			results[c.name] = append(results[c.name], figures)
			fmt.Fprintf(progress, "  run %d/%d of %s: %.4g\n", run+1, s.runs, c.name, figures)
		}
	}
	s.report(out, results)
	return errors.Join(errs...)
}

func (s scenario) once(ctx context.Context, o Options, t topology.Topology, c contender) (figures []float64, err error) {
	ctx, cancel := context.WithTimeout(ctx, runPatience)
	defer cancel()
	l, err := lab.New(t, o.Executable)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	if err := c.prepare(l); err != nil {
		return nil, err
	}
	// babeld needs the kernel's link-local address, and is not to be charged
	// for the two seconds that duplicate detection may take.
	if err := lab.Sleep(ctx, 2500*time.Millisecond); err != nil {
		return nil, err
	}
	return s.measure(ctx, l, c)
}
