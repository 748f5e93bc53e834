package usign

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

// Each program makes a key that we sign with, and verifies with a key of ours.
func TestWithTheRealPrograms(t *testing.T) {
	for program, generate := range map[string]string{"usign": "-G", "signify-openbsd": "-G -n"} {
		t.Run(program, func(t *testing.T) {
			if _, err := exec.LookPath(program); err != nil {
				t.Skip(err)
			}
			t.Chdir(t.TempDir())
			run := func(line string) {
				t.Helper()
				if output, err := exec.Command(program, strings.Fields(line)...).CombinedOutput(); err != nil {
					t.Fatalf("%s: %v\n%s", line, err, output)
				}
			}
			write := func(name string, data []byte) {
				t.Helper()
				if err := os.WriteFile(name, data, 0o600); err != nil {
					t.Fatal(err)
				}
			}
			message := []byte("Package: meshcluster\n")
			write("message", message)

			run(generate + " -s theirs.sec -p theirs.pub")
			text, _ := os.ReadFile("theirs.sec") // Parse refuses an empty one
			theirs, err := Parse(text)
			if err != nil {
				t.Fatal(err)
			}
			write("message.sig", theirs.Sign(message))
			run("-V -p theirs.pub -m message")

			ours := Generate()
			write("ours.sec", ours.SecretFile())
			write("ours.pub", ours.PublicFile())
			run("-S -s ours.sec -m message")
			run("-V -p ours.pub -m message")
		})
	}
}

func TestBadKeysAreRefused(t *testing.T) {
	good := Generate()
	damaged, locked := good, good
	damaged.Secret[5]++
	locked.Rounds = 42
	for text, want := range map[string]string{
		"":                             "not a secret key",
		string(good.PublicFile()):      "not a secret key",
		string(good.SecretFile()[:90]): "not a secret key",
		string(damaged.SecretFile()):   "damaged",
		string(locked.SecretFile()):    "password",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Generate().SecretFile())
	f.Fuzz(func(t *testing.T, text []byte) {
		key, err := Parse(text)
		if err != nil {
			return
		}
		if again, err := Parse(key.SecretFile()); err != nil || again != key {
			t.Errorf("%q does not survive being written: %v", text, err)
		}
	})
}
