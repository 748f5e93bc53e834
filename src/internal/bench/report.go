package bench

import (
	"fmt"
	"io"
	"math"
	"slices"
	"text/tabwriter"
)

// results holds the figures of each run, by contender.
type results map[string][][]float64

// sorted returns a contender's values for one figure.
func (r results) sorted(contender string, figure int) []float64 {
	var values []float64
	for _, run := range r[contender] {
		if !math.IsNaN(run[figure]) {
			values = append(values, run[figure])
		}
	}
	slices.Sort(values)
	return values
}

func (r results) median(contender string, figure int) float64 {
	v := r.sorted(contender, figure)
	if len(v) == 0 {
		return math.NaN()
	}
	return (v[(len(v)-1)/2] + v[len(v)/2]) / 2
}

func (s scenario) report(out io.Writer, r results) {
	ours := s.contenders[0].name
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "  \t\tmedian\tleast\tmost\truns\t%s/this\n", ours)
	for i, figure := range s.figures {
		for _, c := range s.contenders {
			values := r.sorted(c.name, i)
			if len(values) == 0 {
				continue
			}
			fmt.Fprintf(table, "  %s\t%s\t%.4g\t%.4g\t%.4g\t%d\t", figure, c.name, r.median(c.name, i), values[0], values[len(values)-1], len(values))
			if ratio := r.median(ours, i) / r.median(c.name, i); c.name != ours && !math.IsNaN(ratio) {
				fmt.Fprintf(table, "%.3g", ratio)
			}
			fmt.Fprintln(table)
			figure = ""
		}
	}
	table.Flush()
	fmt.Fprintf(out, "  Target: %s\n", s.verdict(r))
}

func (s scenario) verdict(r results) string {
	ours, t := s.contenders[0].name, s.target
	value := r.median(ours, 0)
	goal := fmt.Sprintf("at least %g", t.low)
	if t.high > 0 {
		goal = fmt.Sprintf("at most %g", t.high)
	}
	if t.rival != "" {
		value /= r.median(t.rival, 0)
		goal += " times that of " + t.rival
	}
	switch {
	case math.IsNaN(value) || len(r[ours]) < s.runs:
		return goal + ": not judged, for want of runs"
	case value < t.low || t.high > 0 && value > t.high:
		return fmt.Sprintf("%s: MISSED with %.4g", goal, value)
	}
	return fmt.Sprintf("%s: met with %.4g", goal, value)
}
