package uci

import (
	"iter"
	"slices"
	"strings"
)

// A position finds a statement in File.lines.
type position struct{ line, statement int }

// A patch says what takes the place of some statements.
type patch map[position][]statement

func (f *File) statementsOf(section int) iter.Seq2[position, statement] {
	return func(yield func(position, statement) bool) {
		for i, l := range f.lines {
			for j, st := range l.statements {
				if st.section == section && !yield(position{i, j}, st) {
					return
				}
			}
		}
	}
}

// apply patches the text, adds tail and reads the result, so that what a File
// says is always what its text means.
func (f *File) apply(p patch, tail string) error {
	var texts []string
	newline := f.newline()
	for i, l := range f.lines {
		var now []statement
		for j, st := range l.statements {
			if others, patched := p[position{i, j}]; patched {
				now = append(now, others...)
			} else {
				now = append(now, st)
			}
		}
		text := l.text
		if !slices.Equal(now, l.statements) || !l.terminated && tail != "" {
			text = l.with(now, newline)
		}
		// The blank line that Put sets before a section goes with it.
		if n := len(texts); text == "" && l.statements[0].isHeader() && n > 0 && texts[n-1] == newline {
			texts = texts[:n-1]
		}
		texts = append(texts, text)
	}
	patched, err := Parse("the edited file", []byte(strings.Join(texts, "")+tail))
	if err == nil {
		*f = *patched
	}
	return err
}

// newline is the line ending that the file uses.
func (f *File) newline() string {
	if len(f.lines) > 0 && strings.HasSuffix(f.lines[0].text, "\r\n") {
		return "\r\n"
	}
	return "\n"
}

// with returns the line's text with other statements, and a line break.
func (l line) with(statements []statement, newline string) string {
	indent := l.text[:len(l.text)-len(strings.TrimLeft(l.text, blanks))]
	optionIndent := indent
	if slices.ContainsFunc(l.statements, statement.isHeader) {
		optionIndent = "\t"
	}
	texts := make([]string, len(statements))
	for i, st := range statements {
		if texts[i] = st.String(); !st.isHeader() {
			texts[i] = optionIndent + texts[i]
		}
	}

	// Leave the line as it was typed if it only gains neighbours.
	if typed, ok := l.whole(newline); ok && len(l.statements) <= 1 {
		if len(l.statements) == 0 {
			return typed
		}
		if i := slices.Index(statements, l.statements[0]); i >= 0 {
			return joinLines(texts[:i], newline) + typed + joinLines(texts[i+1:], newline)
		}
	}
	if len(texts) > 0 {
		texts[0] += l.comment
	} else if l.comment != "" {
		texts = []string{indent + strings.TrimLeft(l.comment, blanks)}
	}
	return joinLines(texts, newline)
}

// whole returns the line's text with a line break at its end. That can fail for
// a file's last line: one after a backslash or a ';' would not end it.
func (l line) whole(newline string) (string, bool) {
	if l.terminated {
		return l.text, true
	}
	again, err := scanLine(l.text + newline)
	return again.text, err == nil && again.terminated
}

func joinLines(texts []string, newline string) string {
	if len(texts) == 0 {
		return ""
	}
	return strings.Join(texts, newline) + newline
}

// String writes a statement as libuci does.
func (st statement) String() string {
	key := st.key
	if strings.ContainsAny(key, `'"\#;`) {
		key = quote(key)
	}
	if st.value == "" && st.keyword != keywordList {
		return st.keyword + " " + key
	}
	return st.keyword + " " + key + " " + quote(st.value)
}

// quote splits a CR LF, which would otherwise be read as a Windows line ending.
func quote(text string) string {
	return "'" + strings.ReplaceAll(strings.ReplaceAll(text, "'", `'\''`), "\r\n", "\r''\n") + "'"
}
