package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"

	"meshcluster/internal/control"
	"meshcluster/internal/doctor"
	"meshcluster/internal/view"
)

func examine(c *call) error {
	var status *view.Status
	if err := control.Call(c.root.RunDir(), "status", nil, &status); err != nil && !errors.Is(err, control.ErrNotRunning) {
		fmt.Fprintln(c.stderr, "meshcluster:", err) // and it counts as not running
	}
	report := doctor.Examine(c.root, status)
	if err := printReport(c, report); err != nil || report.Healthy {
		return err
	}
	return errors.New("this node has faults")
}

func printReport(c *call, report doctor.Report) error {
	if c.json {
		out := json.NewEncoder(c.stdout)
		out.SetIndent("", "  ")
		out.SetEscapeHTML(false) // remedies have && in them
		return out.Encode(report)
	}
	if len(report.Findings) == 0 {
		fmt.Fprintln(c.stdout, "Nothing is wrong.")
	}
	t := table{tabwriter.NewWriter(c.stdout, 0, 0, 2, ' ', 0)}
	for _, f := range report.Findings {
		lines := strings.Split(f.Problem, "\n")
		t.row(f.Severity, f.Check, lines[0])
		for _, line := range append(lines[1:], "$ "+f.Remedy) {
			t.row("", "", strings.ReplaceAll(line, "\t", "    "))
		}
	}
	return t.Flush()
}
