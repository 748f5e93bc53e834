package uci

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// The words that start a statement. Each may be cut to its first letter.
const (
	keywordConfig  = "config"
	keywordOption  = "option"
	keywordList    = "list"
	keywordPackage = "package"
)

var keywords = []string{keywordConfig, keywordOption, keywordList, keywordPackage}

// A statement is "config TYPE NAME", "option NAME VALUE" or the like.
type statement struct {
	keyword, key, value string
	section             int // an index into File.Sections, or noSection
}

const noSection = -1

// A line ends at the first line break that is neither quoted nor escaped.
type line struct {
	text       string
	statements []statement
	comment    string // with the blanks before it
	terminated bool   // by a line break, and not by the end of the file
}

const (
	blanks = " \t"
	spaces = " \t\r\v\f" // between arguments, but only blanks end a keyword
)

var errUnclosed = errors.New("a closing quote is missing")

// A scanner reads one line.
type scanner struct {
	line
	rest string
	done bool // the line has ended; any further word is empty
	err  error
}

// scanLine reads the first line of text. After an unknown keyword, the last
// statement has the one that was probably meant.
func scanLine(text string) (line, error) {
	s := scanner{rest: strings.TrimLeft(text, spaces)}
	if strings.HasPrefix(s.rest, "\n") {
		s.endLine()
	}
	for !s.done && s.err == nil {
		s.statement()
	}
	s.text = text[:len(text)-len(s.rest)]
	if s.comment != "" {
		before := s.text[:strings.LastIndex(s.text, s.comment)]
		s.comment = before[len(strings.TrimRight(before, blanks)):] + "#" + s.comment[1:]
	}
	return s.line, s.err
}

func (s *scanner) statement() {
	if s.rest = strings.TrimLeft(s.rest, blanks); s.rest == "" || s.rest[0] == '#' {
		s.endLine()
		return
	}
	end := strings.IndexAny(s.rest, blanks+"\n")
	if end < 0 {
		end = len(s.rest)
	}
	word := s.rest[:end]
	s.rest = s.rest[end:]

	i := slices.IndexFunc(keywords, func(k string) bool { return word == k || word == k[:1] })
	if i < 0 {
		s.statements = append(s.statements, statement{keyword: cmp.Or(closest(word, keywords), keywordConfig)})
		s.err = badKeyword(strings.TrimRight(word, spaces))
		return
	}
	st := statement{keyword: keywords[i], key: s.word()}
	if st.keyword != keywordPackage {
		st.value = s.word()
	}
	extra := s.word()
	s.statements = append(s.statements, st)
	if s.err == nil {
		s.err = st.check()
	}
	if s.err == nil && extra != "" {
		s.err = fmt.Errorf("too many words at %s; write %s", Excerpt(extra), st.form())
	}
	if s.err != nil && strings.Contains(st.key+st.value, "\n") {
		// The quote was closed by one that opens a value further down.
		s.err = errUnclosed
	}
}

func badKeyword(word string) error {
	switch {
	case word == "":
		return errors.New("nothing follows the ';'; remove it")
	case strings.Contains(word, "\u00a0"):
		return errors.New("this line has no-break spaces, as text copied from a web page may; use plain spaces or tabs")
	}
	return Unknown("keyword", word, []string{keywordConfig, keywordOption, keywordList})
}

// word reads an argument, quoted as in a shell. A ';' counts as an empty one.
func (s *scanner) word() string {
	if s.done {
		return ""
	}
	s.rest = strings.TrimLeft(s.rest, spaces)
	if s.skip(";") {
		return ""
	}
	var word []byte
	for start := len(s.rest); ; {
		if s.rest == "" || s.rest[0] == '\n' || s.rest[0] == '#' {
			s.endLine()
			return string(word)
		}
		switch c := s.rest[0]; {
		case c == ';':
			// After a word with no quote or escape in it, libuci overwrites
			// the ';' with the word's NUL, and so never sees what follows.
			if len(word) == start-len(s.rest) {
				s.endLine()
			}
			return string(word)
		case strings.IndexByte(spaces, c) >= 0:
			if s.rest = s.rest[1:]; c == '\r' && strings.HasPrefix(s.rest, "\n") {
				s.endLine()
			}
			return string(word)
		case c == '\'' || c == '"':
			word = s.quoted(word)
		default:
			word = s.char(word, true)
		}
	}
}

func (s *scanner) quoted(word []byte) []byte {
	quote := s.rest[:1]
	for s.rest = s.rest[1:]; !s.skip(quote); {
		if s.rest == "" {
			s.err = errUnclosed
			break
		}
		if strings.HasPrefix(s.rest, "\r\n") {
			s.skip("\r")
		}
		word = s.char(word, quote == `"`)
	}
	return word
}

// char moves one character to word. A backslash takes the next one literally,
// or joins two lines.
func (s *scanner) char(word []byte, escapes bool) []byte {
	if escapes && s.skip(`\`) && (s.rest == "" || s.skip("\n") || s.skip("\r\n")) {
		return word
	}
	word = append(word, s.rest[0])
	s.rest = s.rest[1:]
	return word
}

func (s *scanner) skip(prefix string) (found bool) {
	s.rest, found = strings.CutPrefix(s.rest, prefix)
	return found
}

// endLine takes what is left of the line as its comment.
func (s *scanner) endLine() {
	s.comment, s.rest, s.terminated = strings.Cut(s.rest, "\n")
	s.comment = strings.TrimSuffix(s.comment, "\r")
	s.done = true
}

func (st statement) check() error {
	name := st.key
	switch {
	case st.key == "":
		return fmt.Errorf("too few words; write %s", st.form())
	case st.keyword == keywordConfig:
		if strings.ContainsFunc(st.key, func(r rune) bool { return r <= ' ' || r > '~' }) {
			return fmt.Errorf("bad section type %s; only ASCII without spaces is allowed", Excerpt(st.key))
		}
		name = st.value
	case st.keyword == keywordPackage:
		name = strings.ReplaceAll(name, "-", "_")
	}
	if strings.Trim(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_") != "" {
		return fmt.Errorf("bad name %s in %s; only letters, digits and _ are allowed", Excerpt(name), st.form())
	}
	return nil
}

func (st statement) form() string {
	switch st.keyword {
	case keywordConfig:
		return "config TYPE 'NAME'"
	case keywordPackage:
		return "package NAME"
	}
	return st.keyword + " NAME 'VALUE'"
}
