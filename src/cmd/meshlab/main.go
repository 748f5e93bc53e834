// Meshlab runs a mesh of real meshcluster daemons on one machine.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"meshcluster/internal/lab"
)

type command struct {
	name, arguments, summary string
	run                      func(args []string) error
}

var commands = []command{
	{"demo", "", "show a client going online and surviving a transit node's death", runDemo},
	{"run", "TOPOLOGY", "run a NetJSON file, grid:5x5 or line:4 until Ctrl-C", runLab},
	{"sim", "TOPOLOGY", "run the same protocol code on virtual time", runSim},
	{"bench", "[SCENARIO...]", "measure meshcluster beside babeld", runBench},
}

// An exitStatus is the error of a child process that has said all there is.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

func main() { os.Exit(report(dispatch(os.Args[1:]))) }

func report(err error) int {
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	if err == nil || errors.Is(err, flag.ErrHelp) {
		return 0
	}
	fmt.Fprintln(os.Stderr, "meshlab:", err)
	return 1
}

func dispatch(args []string) error {
	if len(args) == 0 {
		usage(os.Stderr)
		return exitStatus(2)
	}
	if slices.Contains([]string{"help", "-h", "-help", "--help"}, args[0]) {
		if len(args) > 1 {
			return dispatch([]string{args[1], "--help"})
		}
		usage(os.Stdout)
		return nil
	}
	for _, c := range commands {
		if c.name == args[0] {
			return c.run(args[1:])
		}
	}
	if a, ok := findAction(args[0]); ok {
		return a.request(args[1:])
	}
	return fmt.Errorf("no command %q; see meshlab --help", args[0])
}

func usage(w io.Writer) {
	const line = "  %-24s %s\n"
	fmt.Fprint(w, "Usage: meshlab COMMAND [--help] [ARGUMENT...]\n\n"+
		"Runs a mesh of real daemons in network namespaces, with no route to the outside.\n\n")
	for _, c := range commands {
		fmt.Fprintf(w, line, c.name+" "+c.arguments, c.summary)
	}
	fmt.Fprint(w, "\nIn a second terminal, while a lab runs:\n")
	for _, a := range actions {
		fmt.Fprintf(w, line, a.name+" "+a.arguments, a.summary)
	}
}

// newFlags returns a command's options, with its --help.
func newFlags(synopsis, description string) *flag.FlagSet {
	flags := flag.NewFlagSet(strings.Fields(synopsis)[0], flag.ContinueOnError)
	flags.Usage = func() {
		fmt.Fprintf(flags.Output(), "Usage: meshlab %s\n\n%s\n\nOptions:\n", synopsis, description)
		flags.PrintDefaults()
	}
	return flags
}

// parse returns the arguments, among which options may stand anywhere.
func parse(flags *flag.FlagSet, args []string) (rest []string, err error) {
	for {
		if args, err = parseLeading(flags, args); err != nil || len(args) == 0 {
			return rest, err
		}
		rest, args = append(rest, args[0]), args[1:]
	}
}

// parseLeading takes options only up to the first argument.
func parseLeading(flags *flag.FlagSet, args []string) ([]string, error) {
	flags.SetOutput(io.Discard)
	err := flags.Parse(args)
	if errors.Is(err, flag.ErrHelp) {
		flags.SetOutput(os.Stdout)
		flags.Usage()
	} else if err != nil {
		err = misuse(flags, err.Error())
	}
	return flags.Args(), err
}

func misuse(flags *flag.FlagSet, what string) error {
	return fmt.Errorf("%s; see meshlab %s --help", what, flags.Name())
}

func daemonFlag(flags *flag.FlagSet) *string {
	return flags.String("daemon", "", "the meshcluster executable `FILE` (default: beside meshlab, or on PATH)")
}

func findDaemon(path string) (string, error) {
	if path == "" {
		self, _ := os.Executable() // PATH is tried next
		path = filepath.Join(filepath.Dir(self), "meshcluster")
		if _, err := os.Stat(path); err != nil {
			path = "meshcluster"
		}
	}
	path, err := exec.LookPath(path)
	if err != nil {
		return "", fmt.Errorf("%w; run make build, or give --daemon", err)
	}
	return filepath.Abs(path)
}

// isolated calls f, with the daemon's path, where it can build labs. Its
// context ends at Ctrl-C.
func isolated(daemon string, f func(ctx context.Context, daemon string) error) error {
	daemon, err := findDaemon(daemon)
	if err != nil {
		return err
	}
	status, err := lab.Isolate(func() int {
		ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		err := f(ctx, daemon)
		if err != nil && ctx.Err() != nil {
			err = errors.New("interrupted")
		}
		return report(err)
	})
	if err != nil {
		return err
	}
	return exitStatus(status)
}
