package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"smesh/shared/sorted"
)

// place is where a setting was written: a file or a variable, and the line if known.
type place struct {
	source string
	line   int
}

func (p place) String() string {
	if p.line == 0 {
		return p.source
	}
	return fmt.Sprintf("%s: line %d", p.source, p.line)
}

type mistake struct {
	place
	key, text string
}

// mistakes is the error that lists all that is wrong, one mistake a line.
type mistakes []mistake

func (m *mistakes) add(at place, key, format string, args ...any) {
	*m = append(*m, mistake{at, key, fmt.Sprintf(format, args...)})
}

func (m *mistakes) about(key string) bool {
	return slices.ContainsFunc(*m, func(one mistake) bool { return one.key == key })
}

func (m *mistakes) Error() string {
	lines := make([]string, len(*m))
	for i, one := range *m {
		if one.key != "" {
			one.text = one.key + ": " + one.text
		}
		lines[i] = fmt.Sprintf("%s: %s", one.place, one.text)
	}
	return strings.Join(lines, "\n")
}

// err returns the mistakes in reading order, or nil if there are none.
func (m *mistakes) err() error {
	if len(*m) == 0 {
		return nil
	}
	sorted.InPlace(*m, func(a, b mistake) int {
		// Line 0 is no line, and wraps round to come last.
		return cmp.Or(cmp.Compare(a.source, b.source), cmp.Compare(uint(a.line-1), uint(b.line-1)))
	})
	return m
}

// hint says what was probably meant by an unknown key in a section.
func hint(known []setting, section, leaf string) string {
	var siblings []string
	best, bestDistance := "", len(leaf)/3+1
	consider := func(key, name string) {
		if d := editDistance(leaf, name); d <= bestDistance && (best == "" || d < bestDistance) {
			best, bestDistance = key, d
		}
	}
	for _, s := range known {
		itsSection, itsLeaf := s.split()
		switch {
		case itsSection == section:
			siblings = append(siblings, itsLeaf)
			consider(s.key, itsLeaf)
		case section == "":
			siblings = append(siblings, itsSection)
			consider(itsSection, itsSection)
		}
	}
	for _, s := range known { // the right word in the wrong section
		if _, itsLeaf := s.split(); best == "" && itsLeaf == leaf {
			return "did you mean " + s.key + "? Check the indentation"
		}
	}
	if best != "" {
		return "did you mean " + best + "?"
	}
	return "expected one of " + strings.Join(slices.Compact(siblings), ", ")
}

// editDistance is Levenshtein's.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
