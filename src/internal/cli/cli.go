// Package cli is the meshcluster command line.
package cli

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"

	"meshcluster/internal/role"
	"meshcluster/internal/setup"
	"meshcluster/internal/uci"
)

// Exit codes.
const (
	exitFailure = 1
	exitUsage   = 2
)

// command is one entry of the table in commands.go.
type command struct {
	name    string
	operand string // as the help shows it; empty if the command takes none
	summary string
	details string
	flags   string // that it takes besides --root, with spaces between them
	run     func(*call) error
}

// call is one run of a command.
type call struct {
	root                     setup.Root
	given                    []string // the flags, but for --root and --help
	json, force, syslog, all bool
	operands                 []string
	stdin                    io.Reader
	stdout                   io.Writer
	stderr                   io.Writer
}

// usageError is a mistake in the command line itself.
type usageError struct{ error }

// Main runs a command line, which starts with the program's name, and returns
// the exit code.
func Main(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	err := (&call{stdin: stdin, stdout: stdout, stderr: stderr}).dispatch(filepath.Base(args[0]), args[1:])
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "meshcluster:", err)
	if errors.As(err, &usageError{}) {
		fmt.Fprintln(stderr, "Try 'meshcluster --help'.")
		return exitUsage
	}
	return exitFailure
}

func (c *call) dispatch(program string, args []string) error {
	words, help, err := c.parse(args)
	if err != nil {
		return usageError{err}
	}
	if len(words) > 0 && words[0] == "help" {
		words, help = words[1:], true
	}
	if view, isRole := roleViews[role.Role(program)]; isRole && len(words) == 0 && !help {
		words = []string{view}
	}
	if len(words) == 0 {
		if !help {
			printHelp(c.stderr)
			return usageError{errors.New("no command given")}
		}
		printHelp(c.stdout)
		return nil
	}

	i := slices.IndexFunc(commands, func(cmd command) bool { return cmd.name == words[0] })
	if i < 0 {
		return usageError{unknownCommand(words[0])}
	}
	cmd := commands[i]
	switch c.operands = words[1:]; {
	case help:
		fmt.Fprintf(c.stdout, "Usage: meshcluster [--root DIR] %s\n\n%s.\n\n%s\n", cmd.usage(), cmd.summary, cmd.details)
		return nil
	case cmd.operand == "" && len(c.operands) > 0:
		return usageError{fmt.Errorf("%s takes no argument, but got %q", cmd.name, c.operands[0])}
	case cmd.operand != "" && len(c.operands) == 0:
		return usageError{fmt.Errorf("%s needs an argument: meshcluster %s", cmd.name, cmd.usage())}
	}
	for _, name := range c.given {
		if !slices.Contains(strings.Fields(cmd.flags), name) {
			return usageError{fmt.Errorf("%s has no --%s", cmd.name, name)}
		}
	}
	return cmd.run(c)
}

// parse takes flags from anywhere among the words.
func (c *call) parse(args []string) (words []string, help bool, err error) {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar((*string)(&c.root), "root", "", "")
	switches := map[string]*bool{"json": &c.json, "force": &c.force, "syslog": &c.syslog, "all": &c.all}
	for name, value := range switches {
		flags.BoolVar(value, name, false, "")
	}
	flags.BoolVar(&help, "help", false, "")
	flags.BoolVar(&help, "h", false, "")
	flags.BoolFunc("version", "", func(string) error {
		words = append(words, "version")
		return nil
	})
	for {
		if err := flags.Parse(args); err != nil || flags.NArg() == 0 {
			flags.Visit(func(f *flag.Flag) {
				if switches[f.Name] != nil {
					c.given = append(c.given, f.Name)
				}
			})
			return words, help, err
		}
		words, args = append(words, flags.Arg(0)), flags.Args()[1:]
	}
}

func unknownCommand(word string) error {
	var names []string
	for _, cmd := range commands {
		names = append(names, cmd.name)
	}
	return uci.Unknown("command", word, names)
}

func (cmd command) usage() string {
	usage := strings.TrimSpace(cmd.name + " " + cmd.operand)
	for name := range strings.FieldsSeq(cmd.flags) {
		usage += " [--" + name + "]"
	}
	return usage
}

func printHelp(w io.Writer) {
	fmt.Fprint(w, "meshcluster joins routers into a self-configuring mesh with many gateways.\n\n",
		"Usage: meshcluster [--root DIR] COMMAND\n\n")
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, cmd := range commands {
		fmt.Fprintf(table, "  %s\t%s\n", cmd.usage(), cmd.summary)
	}
	table.Flush()
	fmt.Fprint(w, "\n--root DIR puts DIR before every path, such as /etc/config/meshcluster.\n",
		"'meshcluster COMMAND --help' says more about a command.\n")
}
