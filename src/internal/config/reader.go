package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"meshcluster/internal/uci"
)

// A reader fills in a Config and notes every fault on the way.
type reader struct {
	Config
	platform Platform
	file     string
	errs     uci.Errors
	partial  bool                    // lines with bad syntax are missing from the sections
	devices  map[string]*uci.Section // who uses each device
	singles  map[string]*uci.Section // by type
	hosts    []*uci.Section          // one for each of Mesh.Hosts
}

// An option stores what the file says in its place.
type option struct {
	read   func(*reader, uci.Option)
	hidden bool // known only to be refused, so never offered
}

type options map[string]option

func (r *reader) fail(line int, err error) {
	r.errs = append(r.errs, uci.Error{File: r.file, Line: line, Err: err})
}

func (r *reader) section(s *uci.Section) {
	if read, ok := sectionTypes[s.Type]; ok {
		read(r, s)
	} else {
		r.fail(s.Line, uci.Unknown("section type", s.Type, slices.Sorted(maps.Keys(sectionTypes))))
	}
}

func (r *reader) options(s *uci.Section, known options) {
	allowed := slices.DeleteFunc(slices.Sorted(maps.Keys(known)), func(name string) bool { return known[name].hidden })
	for _, o := range s.Options {
		if entry, ok := known[o.Name]; ok {
			entry.read(r, o)
		} else {
			r.fail(o.Values[0].Line, uci.Unknown(s.Type+" option", o.Name, allowed))
		}
	}
}

// single reads a section of which a file has at most one.
func (r *reader) single(s *uci.Section, known options) {
	if first := r.singles[s.Type]; first != nil {
		r.fail(s.Line, fmt.Errorf("a second %s section; only one is allowed, so move its options to line %d", s.Type, first.Line))
	} else {
		r.singles[s.Type] = s
	}
	r.options(s, known)
}

// role reads a section that gives a device a role, and says if it is enabled.
// The device may hold a default.
func (r *reader) role(s *uci.Section, device *string, known options) bool {
	enabled, faults := true, len(r.errs)
	known["enabled"] = one(&enabled, onOrOff)
	known["device"] = one(device, deviceName)
	r.options(s, known)

	switch {
	case !enabled:
	case *device == "" && (r.platform != OpenWrt || s.Type != "uplink"):
		// After another fault, the device is most likely on the faulty line.
		if len(r.errs) == faults && !r.partial {
			r.fail(s.Line, fmt.Errorf("this %s section names no device; add option device 'NAME'", s.Type))
		}
	default:
		r.claim(s, "device", *device)
	}
	return enabled
}

// claim keeps a device, which the option names, to one section.
func (r *reader) claim(s *uci.Section, option, device string) {
	if other := r.devices[device]; other != nil {
		r.fail(lineOf(s, option), fmt.Errorf("device %q is already used by the %s section on line %d; a device can be in only one section",
			cmp.Or(device, "wan"), other.Type, other.Line))
	} else {
		r.devices[device] = s
	}
}

// lineOf is the line of an option, or of its section if it is not set.
func lineOf(s *uci.Section, name string) int {
	if o := s.Option(name); o != nil {
		return o.Values[0].Line
	}
	return s.Line
}

// one is an option with a single value.
func one[T any](place *T, parse parser[T]) option {
	return option{read: func(r *reader, o uci.Option) {
		if len(o.Values) > 1 {
			r.fail(o.Values[1].Line, fmt.Errorf("%s takes one value, not a list; write option %[1]s once in a section", o.Name))
		} else if value, ok := parse.read(r, o.Name, o.Values[0]); ok {
			*place = value
		}
	}}
}

// list is an option with up to limit different values, which replace the
// default. One line may hold several, with spaces or commas between them.
func list[T comparable](place *[]T, limit int, parse parser[T]) option {
	return option{read: func(r *reader, o uci.Option) {
		var values []T
		for _, v := range o.Values {
			for text := range strings.FieldsFuncSeq(v.Text, func(c rune) bool { return c == ',' || unicode.IsSpace(c) }) {
				value, ok := parse.read(r, o.Name, uci.Value{Text: text, Line: v.Line})
				if !ok || slices.Contains(values, value) {
					continue
				}
				if len(values) == limit {
					r.fail(v.Line, fmt.Errorf("too many values for %s; at most %d are allowed", o.Name, limit))
					return
				}
				values = append(values, value)
				*place = values
			}
		}
	}}
}

func unsupported(instead string) option {
	return option{hidden: true, read: func(r *reader, o uci.Option) {
		r.fail(o.Values[0].Line, fmt.Errorf("this version does not support option %s; %s", o.Name, instead))
	}}
}

// A parser turns text into a value, or says what is wrong and what is allowed.
type parser[T any] func(text string) (T, error)

func (parse parser[T]) read(r *reader, name string, v uci.Value) (T, bool) {
	text := strings.TrimSpace(v.Text)
	value, err := parse(text)
	if strings.IndexAny(text, "‘’“”„") == 0 {
		// A word processor's quotes would pass as part of a name.
		err = errors.New(uci.Excerpt(text) + " is in curly quotes; use straight ones, as in 'VALUE'")
	}
	if err != nil {
		r.fail(v.Line, fmt.Errorf("%s: %w", name, err))
	}
	return value, err == nil
}
