package uci

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const typed = `# the way in
config interface lan   # do not touch
    option proto   static  # for now
    list dns a # first
    list dns "b" # second

# the rules
config rule
	option x '1'; option y '2'
`

func TestEditsTouchOnlyTheirLines(t *testing.T) {
	for _, c := range []struct {
		edit     func(*File) error
		from, to string
	}{
		{func(f *File) error { return f.Set("lan", "proto", "static") }, "", ""},
		{func(f *File) error { return f.SetList("lan", "dns", "a", "b") }, "", ""},
		{func(f *File) error { return f.Delete("wan") }, "", ""},
		{func(f *File) error { return f.Set("lan", "proto", "it's") }, "proto   static", `proto 'it'\''s'`},
		{func(f *File) error { return f.Set("lan", "proto", "") }, "option proto   static  ", ""},
		{func(f *File) error { return f.Set("lan", "mtu", "9") }, "second\n", "second\n    option mtu '9'\n"},
		{func(f *File) error { return f.SetList("lan", "dns", "b") }, "list dns a ", ""},
		{func(f *File) error { return f.SetList("lan", "dns", "a", "c", "b") }, "first\n", "first\n    list dns 'c'\n"},
		{func(f *File) error { return f.Set("@rule[0]", "y", "3") }, "; option y '2'", "\n\toption y '3'"},
		{func(f *File) error { return f.Delete("@rule[-1]") }, "config rule\n\toption x '1'; option y '2'\n", ""},
		{func(f *File) error { return f.Put("zone", "", NewList("k", "v")) }, "'2'\n", "'2'\n\nconfig zone\n\tlist k 'v'\n"},
		{
			func(f *File) error { return f.Put("alias", "lan", NewList("dns", "a", "b")) },
			"interface lan   # do not touch\n    option proto   static  ", "alias 'lan'   # do not touch\n    ",
		},
	} {
		for _, newline := range []string{"\n", "\r\n"} {
			f := mustParse(t, strings.ReplaceAll(typed, "\n", newline))
			must(t, c.edit(f))
			want := strings.ReplaceAll(strings.Replace(typed, c.from, c.to, 1), "\n", newline)
			if got := string(f.Bytes()); got != want {
				t.Errorf("got  %q\nwant %q", got, want)
			}
		}
	}
}

func TestDeleteUndoesPut(t *testing.T) {
	for _, text := range []string{"", typed, typed + "\n"} {
		f := mustParse(t, text)
		must(t, f.Put("zone", "one", NewOption("k", "v")))
		must(t, f.Put("zone", "two", NewList("k", "v", "w")))
		must(t, f.Delete("one"))
		must(t, f.Delete("two"))
		if got := string(f.Bytes()); got != text {
			t.Errorf("got %q, want %q", got, text)
		}
	}
}

func TestAFailedEditChangesNothing(t *testing.T) {
	f := mustParse(t, typed)
	for i, err := range []error{
		f.Set("wan", "k", "v"),
		f.Set("lan", "k v\noption m", "v"),
		f.Set("lan", "k", "\x00"),
		f.Set("lan", "k", strings.Repeat("x", MaxSize)),
		f.Put("", "new"),
		f.Put("zone", "@zone[0]"),
		f.Put("alias", "lan", NewOption("good", "v"), NewOption("b-a-d", "v")),
	} {
		if err == nil || string(f.Bytes()) != typed {
			t.Errorf("edit %d gave %v and %.200q", i, err, f.Bytes())
		}
	}
}

func TestSaveKeepsTheModeAndDropsTheByteOrderMark(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	must(t, os.WriteFile(path, nil, 0o600))
	must(t, mustParse(t, "\ufeff"+typed).Save(path, 0o644))
	data, err := os.ReadFile(path)
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	if string(data) != typed || info.Mode() != 0o600 {
		t.Errorf("saved %q with mode %v", data, info.Mode())
	}
}

func TestRandomEditsMeanWhatTheySay(t *testing.T) {
	for seed := range 10 * *rounds {
		r := rand.New(rand.NewPCG(3, uint64(seed)))
		if f, err := Parse("f", []byte(generate(r))); err == nil {
			editAtRandom(t, f, r)
		}
	}
}

// meaning lists each section's options, and under "" its header.
func meaning(f *File) (sections []map[string]string) {
	for _, s := range f.Sections {
		if s.Anonymous {
			s.Name = ""
		}
		m := map[string]string{"": s.Type + " " + s.Name}
		for _, o := range s.Options {
			note(m, o)
		}
		sections = append(sections, m)
	}
	return sections
}

func note(section map[string]string, o Option) {
	if section[o.Name] = fmt.Sprintf("%t %q", o.List, o.Texts()); len(o.Values) == 0 {
		delete(section, o.Name)
	}
}

func comments(f *File) (all []string) {
	for _, l := range f.lines {
		if l.comment != "" {
			all = append(all, strings.TrimSpace(l.comment))
		}
	}
	return all
}

// editAtRandom makes the same edits to f and to a plain model of it.
func editAtRandom(t *testing.T, f *File, r *rand.Rand) {
	t.Helper()
	want, wantComments := meaning(f), comments(f)
	for step := range 4 {
		before := f.Bytes()
		o := NewOption(pick(r, "k", "m", "n"), awkwardText(r))
		if r.IntN(2) == 0 {
			o = NewList(o.Name, []string{"v", awkwardText(r), "", "v"}[r.IntN(5):]...)
		}
		i, typ := r.IntN(len(want)+1), pick(r, "t", "u", "x#y")
		ref := fmt.Sprintf("@[%d]", i)
		switch kind := r.IntN(4); {
		case i == len(want):
			name := pick(r, "", fmt.Sprint("added_at_step_", step))
			must(t, f.Put(typ, name, o))
			want = append(want, map[string]string{"": typ + " " + name})
			note(want[i], o)
		case kind == 0:
			must(t, f.Delete(ref))
			want = slices.Delete(want, i, i+1)
		case kind == 1:
			must(t, f.Put(typ, ref, o))
			_, name, _ := strings.Cut(want[i][""], " ")
			want[i] = map[string]string{"": typ + " " + name}
			note(want[i], o)
		default:
			must(t, f.setOption(ref, o))
			note(want[i], o)
		}
		if fmt.Sprint(meaning(f)) != fmt.Sprint(want) || !slices.Equal(comments(f), wantComments) {
			t.Fatalf("%q became\n%q\nwhich should mean %q with comments %q", before, f.Bytes(), want, wantComments)
		}
	}
}
