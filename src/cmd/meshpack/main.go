// Meshpack builds the OpenWrt packages and their signed feed.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshcluster/internal/pack"
	"meshcluster/internal/version"
)

const usage = `Usage: meshpack [OPTION...] [ARCH...]

Compiles meshcluster and writes its packages, with a signed index, to OUT/ARCH/.
The public keys go to OUT/keys/. With apk 3 on PATH, .apk files are written too.
Packed files are dated $SOURCE_DATE_EPOCH, or 1970.

  --checkout DIR  the top of the source tree (default .)
  --out OUT       the feed's folder (default build/feed in the checkout)
  --release N     the packages' version is %s-rN (default 1)
  --key FILE      a secret key from 'usign -G' (default
                  ~/.config/meshcluster/feed.key, which is made if it is missing)

With no ARCH, all are built:
  %s
`

func main() {
	if err := run(os.Args[1:]); errors.Is(err, flag.ErrHelp) {
		fmt.Printf(usage, version.Number, archNames())
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "meshpack:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	checkout := flags.String("checkout", ".", "")
	out := flags.String("out", "", "")
	release := flags.Uint("release", 1, "")
	keyFile := flags.String("key", "", "")
	if err := flags.Parse(args); err != nil {
		return err
	}
	arches, err := chooseArches(flags.Args())
	if err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(*checkout, "src/go.mod")); err != nil {
		return fmt.Errorf("%q is not the top of the source tree: give --checkout", *checkout)
	}
	epoch, err := strconv.ParseUint(cmp.Or(os.Getenv("SOURCE_DATE_EPOCH"), "0"), 10, 32)
	if err != nil {
		return fmt.Errorf("SOURCE_DATE_EPOCH: %w", err)
	}
	key, err := loadKey(*keyFile)
	if err != nil {
		return err
	}

	feed := pack.Feed{
		Dir:      cmp.Or(*out, filepath.Join(*checkout, "build/feed")),
		Checkout: *checkout,
		Version:  fmt.Sprintf("%s-r%d", version.Number, *release),
		Time:     time.Unix(int64(epoch), 0),
		Key:      key,
		APK:      pack.FindAPK(),
	}
	for _, arch := range arches {
		program, err := arch.Compile(*checkout)
		if err != nil {
			return err
		}
		if err := feed.Write(arch.Name, program); err != nil {
			return err
		}
		fmt.Printf("%s: version %s, signed by %s\n", filepath.Join(feed.Dir, arch.Name), feed.Version, key.ID())
	}
	if feed.APK == "" {
		fmt.Println("There is no apk 3 on PATH, so there are no .apk files for OpenWrt 25.12.")
	}
	return nil
}

func chooseArches(names []string) (arches []pack.Arch, err error) {
	if len(names) == 0 {
		return pack.Arches, nil
	}
	for _, name := range names {
		i := slices.IndexFunc(pack.Arches, func(a pack.Arch) bool { return a.Name == name })
		if i < 0 {
			return nil, fmt.Errorf("%q is none of the architectures: %s", name, archNames())
		}
		arches = append(arches, pack.Arches[i])
	}
	return arches, nil
}

func archNames() string {
	var names []string
	for _, a := range pack.Arches {
		names = append(names, a.Name)
	}
	return strings.Join(names, " ")
}
