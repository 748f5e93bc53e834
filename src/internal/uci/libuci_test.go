package uci

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var (
	record = flag.Bool("record", false, "store what the real uci says of the inputs in "+samplesPath)
	rounds = flag.Int("rounds", 300, "number of generated files")
)

const (
	samplesPath = "testdata/samples.json"
	refused     = "refused"
)

// A sample is an input, and what "uci -n export" printed for it.
type sample struct{ Input, Export string }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func readSamples(t testing.TB) (samples []sample) {
	data, err := os.ReadFile(samplesPath)
	must(t, err)
	must(t, json.Unmarshal(data, &samples))
	return samples
}

// export prints what we read in text, in the form of "uci -n export".
func export(text string) string {
	f, err := Parse("f", []byte(text))
	if err != nil {
		return refused
	}
	escape := strings.NewReplacer("'", `'\''`).Replace
	out := "package f\n"
	for _, s := range f.Sections {
		out += fmt.Sprintf("\nconfig %s '%s'\n", escape(s.Type), s.Name)
		for _, o := range s.Options {
			for _, v := range o.Values {
				out += fmt.Sprintf("\t%s %s '%s'\n", map[bool]string{false: "option", true: "list"}[o.List], o.Name, escape(v.Text))
			}
		}
	}
	return out + "\n"
}

// realUCI returns a function that runs OpenWrt's uci on a file named f.
func realUCI(t *testing.T) func(text string, args ...string) string {
	if _, err := exec.LookPath("uci"); err != nil {
		t.Skip("OpenWrt's uci is not on PATH; only its recorded answers are checked")
	}
	dir := t.TempDir()
	return func(text string, args ...string) string {
		must(t, os.WriteFile(filepath.Join(dir, "f"), []byte(text), 0o600))
		out, err := exec.Command("uci", append([]string{"-c", dir, "-t", t.TempDir()}, args...)...).Output()
		if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == 1 {
			return refused
		}
		must(t, err)
		return string(out)
	}
}

func TestRecordedAnswers(t *testing.T) {
	for _, s := range readSamples(t) {
		if got := export(s.Input); got != s.Export {
			t.Errorf("%q\nwe read %q\nuci read %q", s.Input, got, s.Export)
		}
	}
}

func TestRealUCIGivesTheRecordedAnswers(t *testing.T) {
	uci, samples := realUCI(t), readSamples(t)
	for i, s := range samples {
		if samples[i].Export = uci(s.Input, "-n", "export", "f"); samples[i].Export != s.Export && !*record {
			t.Errorf("%q\nuci read %q\nrecorded %q", s.Input, samples[i].Export, s.Export)
		}
	}
	if *record {
		data, err := json.MarshalIndent(samples, "", "\t")
		must(t, err)
		must(t, os.WriteFile(samplesPath, append(data, '\n'), 0o600))
	}
}

func TestRealUCIReadsGeneratedFilesAlike(t *testing.T) {
	uci, accepted := realUCI(t), 0
	for seed := range *rounds {
		text := generate(rand.New(rand.NewPCG(1, uint64(seed))))
		got, want := export(text), uci(text, "-n", "export", "f")
		if got != want {
			t.Fatalf("%q\nwe read %q\nuci read %q", text, got, want)
		}
		if got != refused {
			accepted++
		}
	}
	if t.Logf("%d of %d files were valid", accepted, *rounds); accepted < *rounds/4 {
		t.Error("too few to mean much")
	}
}

func TestRealUCIReadsOurEdits(t *testing.T) {
	uci := realUCI(t)
	for seed := range *rounds {
		r := rand.New(rand.NewPCG(2, uint64(seed)))
		if f, err := Parse("f", []byte(generate(r))); err == nil {
			editAtRandom(t, f, r)
			text := string(f.Bytes())
			if got, want := export(text), uci(text, "-n", "export", "f"); got != want {
				t.Fatalf("%q\nwe read %q\nuci read %q", text, got, want)
			}
		}
	}
}

func TestRealUCIFindsTheSameSections(t *testing.T) {
	uci := realUCI(t)
	for ref, id := range references {
		want := id + "\n"
		if id == "" {
			want = refused
		}
		if got := uci(referenced, "get", "f."+ref+".id"); got != want {
			t.Errorf("uci found %q at %s, want %q", got, ref, want)
		}
	}
}

func pick(r *rand.Rand, choices ...string) string { return choices[r.IntN(len(choices))] }

func awkwardText(r *rand.Rand) (text string) {
	for range r.IntN(4) {
		text += pick(r, "x", "y", "ü", "\xfc", " ", "\t", "\n", "\r\n", "'", `"`, `\`, "#", ";", "$")
	}
	return text
}

// generate writes a file that is often valid and always awkward. It has no
// carriage returns, the one thing that we read differently on purpose.
func generate(r *rand.Rand) string {
	word := func() string {
		return pick(r, "v", "''", "w'x'\"y\"", "a\\\nb", `\#`, quote(awkwardText(r)), quote(awkwardText(r)), `"`+pick(r, `\"`, `\n`, "'", "\\\n", "\n#")+`"`)
	}
	text := "config t\n"
	for range r.IntN(6) {
		text += pick(r, "", "\t", "  ")
		switch r.IntN(8) {
		case 0:
			text += pick(r, "config t", "c u", "config t a", "config 't' 'a'", "config u \"b\"", "config t ''", "config 'x;y' c")
		case 1:
			text += pick(r, "# it's", "", "package p-q")
		default:
			text += pick(r, "option", "list", "o", "l") + pick(r, " ", "\t ") + pick(r, "k", "'k'", "m") + " " + word()
		}
		text += pick(r, "\n", "\n", "\n", "\n", "\n", " \n", " # note\n", "#note\n", "; ", " ; ")
	}
	for range r.IntN(2) {
		at := r.IntN(len(text))
		text = text[:at] + pick(r, awkwardText(r), "\\\n", "\v", "") + text[at+r.IntN(2):]
	}
	return strings.ReplaceAll(text[:len(text)-r.IntN(2)], "\r", "")
}
