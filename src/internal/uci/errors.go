package uci

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	maxErrors  = 50 // shown for one file; more mean that it is the wrong file
	maxExcerpt = 64 // characters of the file that a message repeats
)

// Error is a fault on one line of a file.
type Error struct {
	File string
	Line int
	Err  error
}

func (e Error) Error() string { return fmt.Sprintf("%s:%d: %v", e.File, e.Line, e.Err) }

// Errors is every fault of a file, and prints one a line.
type Errors []Error

// Err returns the faults in the order of their lines, or nil if there is none.
func (e Errors) Err() error {
	if len(e) == 0 {
		return nil
	}
	slices.SortStableFunc(e, func(a, b Error) int { return a.Line - b.Line })
	return e
}

func (e Errors) Error() string {
	var lines []string
	for i, fault := range e {
		if i == maxErrors {
			lines = append(lines, fmt.Sprintf("%s:%d: too many errors; the rest are not shown", fault.File, fault.Line))
			break
		}
		lines = append(lines, fault.Error())
	}
	return strings.Join(lines, "\n")
}

// Excerpt quotes text for a message: short, and with invisible characters
// spelt out.
func Excerpt(text string) string {
	if runes := []rune(text); len(runes) > maxExcerpt {
		text = string(runes[:maxExcerpt]) + "..."
	}
	return strconv.Quote(text)
}

// Unknown says that word is none of allowed, and which was probably meant.
func Unknown(what, word string, allowed []string) error {
	hint := ""
	if meant := closest(word, allowed); meant != "" {
		hint = fmt.Sprintf(" (did you mean %q?)", meant)
	}
	return fmt.Errorf("unknown %s %s%s; allowed: %s", what, Excerpt(word), hint, strings.Join(allowed, ", "))
}

// closest returns the choice that word is a misspelling of, or shares its
// beginning with, or else "".
func closest(word string, choices []string) string {
	if len(word) > maxExcerpt {
		return ""
	}
	word = strings.ToLower(word)
	best, least := "", maxExcerpt
	for _, choice := range choices {
		d := editDistance([]rune(word), []rune(choice))
		n := min(len(word), len(choice))
		if d < least && (d <= (len(choice)+1)/3 || n >= 3 && word[:n] == choice[:n]) {
			best, least = choice, d
		}
	}
	return best
}

// editDistance counts characters added, dropped, changed or swapped.
func editDistance(a, b []rune) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-2][j-2])
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
			}
		}
	}
	return d[len(a)][len(b)]
}
