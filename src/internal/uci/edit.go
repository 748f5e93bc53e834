package uci

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"meshcluster/internal/atomicfile"
)

// Edits name a section as File.Section does. They keep every comment, and every
// line whose meaning stays, byte for byte. One that fails changes nothing.

// Set gives an option one value, or removes it if value is empty.
func (f *File) Set(section, name, value string) error {
	return f.setOption(section, NewOption(name, value))
}

// SetList makes an option a list of values, or removes it if there are none.
func (f *File) SetList(section, name string, values ...string) error {
	return f.setOption(section, NewList(name, values...))
}

// NewOption makes an option for Put.
func NewOption(name, value string) Option {
	if value == "" {
		return Option{Name: name}
	}
	return Option{Name: name, Values: []Value{{Text: value}}}
}

// NewList makes a list for Put.
func NewList(name string, values ...string) Option {
	o := Option{Name: name, List: true}
	for _, v := range values {
		o.Values = append(o.Values, Value{Text: v})
	}
	return o
}

// Put makes a section have this type and only these options. If there is no
// such section, it is added at the end; an empty name adds an anonymous one.
func (f *File) Put(typ, section string, options ...Option) error {
	draft := *f
	i, err := draft.putHeader(typ, section)
	if err != nil {
		return err
	}
	wanted := Section{Options: options}
	var unwanted []Option
	for _, o := range draft.Sections[i].Options {
		if wanted.Option(o.Name) == nil {
			unwanted = append(unwanted, Option{Name: o.Name})
		}
	}
	for _, o := range append(unwanted, options...) {
		if err := draft.setOption(fmt.Sprintf("@[%d]", i), o); err != nil {
			return err
		}
	}
	*f = draft
	return nil
}

// Delete removes a section, if it is there.
func (f *File) Delete(section string) error {
	i := f.find(section)
	if i < 0 {
		return nil
	}
	p := patch{}
	for at := range f.statementsOf(i) {
		p[at] = nil
	}
	return f.apply(p, "")
}

// Bytes returns the text, as UTF-8 with no byte-order mark, which is all that
// libuci reads.
func (f *File) Bytes() []byte {
	var text []byte
	for _, l := range f.lines {
		text = append(text, l.text...)
	}
	return text
}

// Save replaces the file at path atomically. It gets perm only if it is new.
func (f *File) Save(path string, perm fs.FileMode) error {
	return atomicfile.Write(path, f.Bytes(), perm)
}

func (f *File) putHeader(typ, section string) (index int, err error) {
	index = f.find(section)
	header := statement{keyword: keywordConfig, key: typ}
	if index < 0 {
		header.value = section
	}
	if err := header.check(); err != nil {
		return 0, err
	}
	if index < 0 {
		return len(f.Sections), f.apply(nil, f.newline()+header.String()+f.newline())
	}
	p := patch{}
	for at, st := range f.statementsOf(index) {
		if st.isHeader() && st.key != typ {
			st.key = typ
			p[at] = []statement{st}
		}
	}
	return index, f.apply(p, "")
}

func (f *File) setOption(section string, o Option) error {
	i := f.find(section)
	if i < 0 {
		return fmt.Errorf("no section %s", Excerpt(section))
	}
	wanted, err := o.statements(i)
	if err != nil {
		return err
	}
	old := f.Sections[i].Option(o.Name)
	if slices.Equal(old.Texts(), o.Texts()) && (old == nil || old.List == o.List) {
		return nil
	}

	// Keep the statements that are still wanted, and fit the new ones around
	// them. The rest take the place of the last old one, or end the section.
	p := patch{}
	var last position
	for at, st := range f.statementsOf(i) {
		if !st.isHeader() && st.key == o.Name {
			n := slices.Index(wanted, st) + 1
			p[at], wanted, last = wanted[:n:n], wanted[n:], at
		} else if len(p) == 0 {
			last = at
		}
	}
	if len(p) == 0 {
		p[last] = []statement{f.lines[last.line].statements[last.statement]}
	}
	p[last] = append(p[last], wanted...)
	return f.apply(p, "")
}

func (o Option) statements(section int) ([]statement, error) {
	st := statement{keyword: keywordOption, key: o.Name, section: section}
	if o.List {
		st.keyword = keywordList
	}
	var all []statement
	for _, v := range o.Values {
		if strings.Contains(v.Text, "\x00") {
			return nil, errors.New("the value of " + o.Name + " holds a NUL byte")
		}
		st.value = v.Text
		all = append(all, st)
	}
	return all, st.check()
}
