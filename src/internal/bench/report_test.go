package bench

import (
	"io"
	"math"
	"strings"
	"testing"
)

func TestVerdict(t *testing.T) {
	r := results{ours.name: {{9}, {1}, {2}, {4}}, babel.name: {{math.NaN()}, {30}}}
	for _, c := range []struct {
		runs   int
		target target
		want   string
	}{
		{4, target{low: 3}, "at least 3: met with 3"},
		{4, target{low: 3.1}, "at least 3.1: MISSED with 3"},
		{4, target{rival: babel.name, high: 0.5}, "at most 0.5 times that of babeld: met with 0.1"},
		{4, target{rival: babel.name, high: 0.05}, "MISSED with 0.1"},
		{4, target{rival: quickBabel.name, high: 1}, "not judged"},
		{5, target{low: 1}, "not judged"}, // a failed run must not flatter the median
	} {
		var out strings.Builder
		scenario{runs: c.runs, contenders: []contender{ours, babel}, figures: []string{"x"}, target: c.target}.report(&out, r)
		if !strings.Contains(out.String(), c.want) {
			t.Errorf("want %q in:\n%s", c.want, &out)
		}
	}
}

func TestAbsentTopologyIsSkippedVisibly(t *testing.T) {
	var out strings.Builder
	err := Run(t.Context(), Options{Leipzig: "absent.json"}, []string{"leipzig"}, &out, io.Discard)
	if err != nil || !strings.Contains(out.String(), "SKIPPED: open absent.json") {
		t.Errorf("got %v and:\n%s", err, &out)
	}
}
