// Meshcluster is the daemon and its command line.
package main

import (
	"os"

	"meshcluster/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args, os.Stdin, os.Stdout, os.Stderr)) }
