package uci

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A parser gathers statements into sections.
type parser struct {
	File
	byName  map[string]int
	current int  // the section that options go to, or noSection
	lost    bool // the last config line was wrong, so its options go nowhere
}

func parse(name, text string) (*File, error) {
	p := parser{byName: map[string]int{}, current: noSection}
	var errs Errors
	for number := 1; text != "" && len(errs) <= maxErrors; {
		l, err := scanLine(text)
		for i := 0; err == nil && i < len(l.statements); i++ {
			err = p.apply(&l.statements[i], number)
		}
		if err != nil {
			errs = append(errs, Error{name, number, err})
			// Quotes can no longer be trusted to say where the line ends.
			_, text, _ = strings.Cut(text, "\n")
			number++
			p.lost = p.lost || slices.ContainsFunc(l.statements, statement.isHeader)
			continue
		}
		p.lines = append(p.lines, l)
		text = text[len(l.text):]
		number += strings.Count(l.text, "\n")
	}
	return &p.File, errs.Err()
}

func (st statement) isHeader() bool { return st.keyword == keywordConfig }

func (p *parser) apply(st *statement, line int) error {
	switch {
	case st.isHeader():
		if err := p.openSection(st.key, st.value, line); err != nil {
			return err
		}
	case st.keyword == keywordPackage || p.lost:
		st.section = noSection
		return nil
	case p.current == noSection:
		return errors.New(st.keyword + " before the first section; put a line such as config TYPE above it")
	default:
		p.Sections[p.current].add(st.key, Value{st.value, line}, st.keyword == keywordList)
	}
	st.section = p.current
	return nil
}

// openSection starts a section, or takes up an earlier one of the same name.
func (p *parser) openSection(typ, name string, line int) error {
	i, found := p.byName[name]
	if !found {
		i = len(p.Sections)
		s := Section{Type: typ, Name: name, Anonymous: name == "", Line: line}
		if s.Anonymous {
			s.Name = generatedName(i+1, typ)
		}
		p.Sections = append(p.Sections, s)
		if _, taken := p.byName[s.Name]; !taken {
			p.byName[s.Name] = i
		}
	}
	if s := p.Sections[i]; s.Type != typ {
		return fmt.Errorf("the name %s belongs to the %s section on line %d; choose another", Excerpt(name), s.Type, s.Line)
	}
	p.current, p.lost = i, false
	return nil
}

// generatedName is libuci's: the section's position, and djb2 of its type.
func generatedName(position int, typ string) string {
	hash := uint16(5381)
	for _, c := range []byte(typ) {
		hash = hash*33 + uint16(c)
	}
	return fmt.Sprintf("cfg%02x%04x", position, hash)
}

// add follows libuci: a list line extends what is there, an option line
// replaces it, and an option line with an empty value does nothing.
func (s *Section) add(name string, v Value, list bool) {
	switch o := s.Option(name); {
	case !list && v.Text == "":
	case o == nil:
		s.Options = append(s.Options, Option{name, list, []Value{v}})
	case list:
		o.List, o.Values = true, append(o.Values, v)
	default:
		o.List, o.Values = false, []Value{v}
	}
}
