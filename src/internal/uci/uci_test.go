package uci

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"
)

func mustParse(t *testing.T, text string) *File {
	t.Helper()
	f, err := Parse("f", []byte(text))
	must(t, err)
	return f
}

const referenced = "config zone\noption id 0\nconfig rule r\noption id 1\nconfig zone z\noption id 2\n"

var references = map[string]string{
	"r": "1", "cfg01dc81": "0", "@zone[0]": "0", "@zone[1]": "2", "@zone[-1]": "2", "@zone[-2]": "0", "@[1]": "1",
	"zone": "", "@zone[2]": "", "@zone[-3]": "", "@zone[x]": "", "@zone[0": "", "@other[0]": "",
}

func TestReferences(t *testing.T) {
	f := mustParse(t, referenced)
	for ref, want := range references {
		if got := f.Section(ref).Get("id"); got != want {
			t.Errorf("found %q at %s, want %q", got, ref, want)
		}
	}
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestEveryEditorsFileReadsTheSame(t *testing.T) {
	const clean = "# note\nconfig t a\n\n\toption k 'two\nlines 📡'\n\tlist m x\\\ny\n\tlist m z\n"
	want := []Section{{Type: "t", Name: "a", Line: 2, Options: []Option{
		{"k", false, []Value{{"two\nlines 📡", 4}}},
		{"m", true, []Value{{"xy", 6}, {"z", 8}}},
	}}}
	windows := "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n")
	for _, text := range []string{
		clean, strings.TrimSpace(clean), strings.ReplaceAll(clean, "\n", "\r"),
		windows, strings.TrimSpace(windows), inUTF16(windows, binary.LittleEndian), inUTF16(windows, binary.BigEndian),
	} {
		if got := mustParse(t, text).Sections; !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v", text, got)
		}
	}
}

func TestMessages(t *testing.T) {
	for text, want := range map[string]string{
		"option k v":                             "f:1: option before the first section",
		"config":                                 "f:1: too few words; write config TYPE 'NAME'",
		"config t my-name\noption k v":           `f:1: bad name "my-name"`,
		"config tü":                              `f:1: bad section type "tü"`,
		"config t a\nconfig u a":                 `f:2: the name "a" belongs to the t section on line 1`,
		"config t\nOption k v":                   `f:2: unknown keyword "Option" (did you mean "option"?); allowed: config, option, list`,
		"config t\n\u00a0list k v":               "f:2: this line has no-break spaces",
		"\x1b[32mconfig t\noption k v":           `f:1: unknown keyword "\x1b[32mconfig"`,
		"config\u00a0t\noption k v":              "f:1: this line has no-break spaces",
		"config t\noption k=v":                   `f:2: bad name "k=v" in option NAME 'VALUE'`,
		"config t\noption k two words":           `f:2: too many words at "words"; write option NAME 'VALUE'`,
		"config t\noption k 'v';\n":              "f:2: nothing follows the ';'",
		"config t\noption k \"v\n\n":             "f:2: a closing quote is missing",
		"config t\noption k 'v\noption m 'w x'":  "f:2: a closing quote is missing",
		inUTF16("config t", binary.LittleEndian): "f: holds NUL bytes",
		strings.Repeat("#", MaxSize+1):           "f: larger than 1 MiB",
	} {
		if _, err := Parse("f", []byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%.80q\ngot  %v\nwant %s", text, err, want)
		}
	}
}

func TestTheWrongFileGivesAShortMessage(t *testing.T) {
	_, err := Parse("f", []byte(strings.Repeat(strings.Repeat("x", 1000)+"\n", 1000)))
	if text := fmt.Sprint(err); len(text) > 200*maxErrors || !strings.HasSuffix(text, "the rest are not shown") {
		t.Errorf("got %d bytes: %.200s", len(text), text)
	}
}

func FuzzParseAndEdit(f *testing.F) {
	for i, s := range readSamples(f) {
		f.Add([]byte(s.Input), uint64(i))
	}
	f.Fuzz(func(t *testing.T, data []byte, seed uint64) {
		file, err := Parse("f", data)
		if err != nil || strings.Contains(string(file.Bytes()), "cfg") { // a typed name could clash with a generated one
			return
		}
		if text, _ := decode(data); string(file.Bytes()) != text {
			t.Fatalf("reading changed the text to %q", file.Bytes())
		}
		editAtRandom(t, file, rand.New(rand.NewPCG(0, seed)))
	})
}
