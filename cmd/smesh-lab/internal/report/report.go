// Package report presents the results of a walk or a benchmark: as aligned text,
// and as one HTML file that needs no script and no other file.
package report

import (
	"bytes"
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
)

// Report is a title, verdicts and sections.
type Report struct {
	Title, Summary string
	Checks         []Check
	Sections       []Section
}

// Check is one claim, and what was found.
type Check struct {
	Passed       bool
	Claim, Found string
	// Target marks a goal that may be missed, as against a promise.
	Target bool
}

// Verdict returns the word for the outcome.
func (c Check) Verdict() string {
	switch {
	case c.Target && c.Passed:
		return "met"
	case c.Target:
		return "MISSED"
	case c.Passed:
		return "ok"
	default:
		return "FAILED"
	}
}

// Section is a heading over plots and a table. Any of them may be left out.
type Section struct {
	Title, Text string
	Plots       []Plot
	Table       Table
}

// Table is rows of text under a header.
type Table struct {
	Header []string
	Rows   [][]string
}

// Add appends a row, with each cell as fmt prints it.
func (t *Table) Add(cells ...any) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = fmt.Sprint(cell)
	}
	t.Rows = append(t.Rows, row)
}

// Check appends a check.
func (r *Report) Check(passed bool, claim, found string, args ...any) {
	r.Checks = append(r.Checks, Check{Passed: passed, Claim: claim, Found: fmt.Sprintf(found, args...)})
}

// Passed reports whether every check passed.
func (r *Report) Passed() bool {
	return !slices.ContainsFunc(r.Checks, func(c Check) bool { return !c.Passed })
}

// WriteText prints the tables, and then the checks.
func (r *Report) WriteText(w io.Writer) error {
	out := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, section := range r.Sections {
		if len(section.Table.Rows) == 0 {
			continue
		}
		fmt.Fprintf(out, "\n%s\n  %s\n", section.Title, strings.ToUpper(strings.Join(section.Table.Header, "\t")))
		for _, row := range section.Table.Rows {
			fmt.Fprintf(out, "  %s\n", strings.Join(row, "\t"))
		}
	}
	fmt.Fprintln(out)
	for _, check := range r.Checks {
		fmt.Fprintf(out, "%s\t%s\t%s\n", check.Verdict(), check.Claim, check.Found)
	}
	return out.Flush()
}

//go:embed report.html
var pageText string

var page = template.Must(template.New("report").Funcs(template.FuncMap{"draw": Plot.draw}).Parse(pageText))

// Save writes the report as HTML, and creates the directory if need be.
func (r *Report) Save(path string) error {
	var html bytes.Buffer
	if err := page.Execute(&html, r); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, html.Bytes(), 0o644)
}
