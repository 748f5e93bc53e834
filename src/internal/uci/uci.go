// Package uci reads and edits OpenWrt's configuration files.
//
// It accepts what libuci accepts and reads the same values, quirks included,
// so that the daemon, the uci command and LuCI never disagree about a file.
// Beyond that it reads what other systems' editors save: see decode.
//
// The zero File is an empty one. A File is not safe for concurrent edits.
package uci

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// File is a configuration file: what it means, and how it was written.
type File struct {
	// Sections is for reading only. Every edit builds it anew.
	Sections []Section

	lines []line
}

// Section holds the options under all config lines of one name.
type Section struct {
	Type      string
	Name      string // if Anonymous, the one that libuci generates
	Anonymous bool
	Line      int
	Options   []Option
}

// Option is an option or a list.
type Option struct {
	Name   string
	List   bool
	Values []Value // exactly one unless List
}

// Value is an option's value or an item of a list.
type Value struct {
	Text string
	Line int
}

// Parse reads a file; name is for messages. If the error is Errors, the File
// holds the lines that made sense, so that the caller can check those too. It
// must not be edited.
func Parse(name string, data []byte) (*File, error) {
	text, err := decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return parse(name, text)
}

// Section finds a section by its name, or as @type[n]. A negative n counts
// from the end. It returns nil if there is none.
func (f *File) Section(ref string) *Section {
	if i := f.find(ref); i >= 0 {
		return &f.Sections[i]
	}
	return nil
}

func (f *File) find(ref string) int {
	typ, index, ok := strings.Cut(ref, "[")
	if !ok || !strings.HasPrefix(typ, "@") || !strings.HasSuffix(index, "]") {
		return slices.IndexFunc(f.Sections, func(s Section) bool { return s.Name == ref })
	}
	var ofType []int
	for i, s := range f.Sections {
		if typ == "@" || s.Type == typ[1:] {
			ofType = append(ofType, i)
		}
	}
	n, err := strconv.Atoi(index[:len(index)-1])
	if n < 0 {
		n += len(ofType)
	}
	if err != nil || n < 0 || n >= len(ofType) {
		return -1
	}
	return ofType[n]
}

// Option returns nil if the option is not set, or if s is nil.
func (s *Section) Option(name string) *Option {
	if s == nil {
		return nil
	}
	if i := slices.IndexFunc(s.Options, func(o Option) bool { return o.Name == name }); i >= 0 {
		return &s.Options[i]
	}
	return nil
}

// Texts returns the values, or nil if o is nil.
func (o *Option) Texts() []string {
	if o == nil {
		return nil
	}
	texts := make([]string, len(o.Values))
	for i, v := range o.Values {
		texts[i] = v.Text
	}
	return texts
}

// Get returns what "uci get" prints: the value, or a list's items with spaces
// between them. It is empty if the option is not set, or if s is nil.
func (s *Section) Get(name string) string { return strings.Join(s.Option(name).Texts(), " ") }

// Bool reads a switch in any of the spellings that OpenWrt's scripts know.
func Bool(text string) (value, ok bool) {
	switch strings.ToLower(text) {
	case "1", "yes", "on", "true", "enabled":
		return true, true
	case "0", "no", "off", "false", "disabled":
		return false, true
	}
	return false, false
}
