package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestTheDefaultKeyIsMadeOnceAndKeptPrivate(t *testing.T) {
	config := t.TempDir()
	t.Setenv("XDG_CONFIG_HOME", config)
	first, err := loadKey("")
	if err != nil {
		t.Fatal(err)
	}
	if second, err := loadKey(""); err != nil || second != first {
		t.Errorf("the key changed (%v)", err)
	}
	name := filepath.Join(config, "meshcluster/feed.key")
	if info, err := os.Stat(name); err != nil || info.Mode() != 0o600 {
		t.Errorf("the key's file is %v (%v)", info, err)
	}

	if err := os.Truncate(name, 10); err != nil {
		t.Fatal(err)
	}
	if _, err := loadKey(""); err == nil {
		t.Error("a damaged key was replaced")
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for line, want := range map[string]string{
		"mips":                               "mips_24kc mipsel_24kc",
		"--release one":                      "-release",
		"x86_64":                             "give --checkout",
		"--checkout ../../.. --key lost.key": "lost.key",
	} {
		if err := run(strings.Fields(line)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q in it", line, err, want)
		}
	}
}
