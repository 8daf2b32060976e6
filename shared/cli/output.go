package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf16"

	"golang.org/x/text/width"

	"smesh/shared/node/control"
)

// printTable prints aligned columns, with a dash for each empty cell. Cells
// may hold anything, as names come from clients. The header may be nil.
func (e *Env) printTable(header []string, rows [][]string) error {
	if header != nil {
		rows = append([][]string{header}, rows...)
	}
	var widths []int
	for _, row := range rows {
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 1)
			}
			if i < len(row)-1 { // the last may run on
				widths[i] = max(widths[i], columns(control.Plain(cell)))
			}
		}
	}
	var b strings.Builder
	for _, row := range rows {
		b.WriteString(alignRow(row, widths))
	}
	_, err := io.WriteString(e.Out, b.String())
	return err
}

func alignRow(row []string, widths []int) string {
	var b strings.Builder
	for i, cell := range row {
		if cell = control.Plain(cell); strings.TrimSpace(cell) == "" {
			cell = "-"
		}
		b.WriteString(cell + strings.Repeat(" ", max(widths[i]-columns(cell), 0)+2))
	}
	return strings.TrimRight(b.String(), " ") + "\n"
}

// columns is the room that text takes on a terminal.
func columns(text string) (n int) {
	for _, r := range text {
		switch kind := width.LookupRune(r).Kind(); {
		case unicode.In(r, unicode.Mn, unicode.Me):
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			n += 2
		default:
			n++
		}
	}
	return n
}

// PrintJSON prints v as indented JSON that is safe on a terminal.
func (e *Env) PrintJSON(v any) error { return e.printJSON(v, "  ") }

func (e *Env) printJSON(v any, indent string) error {
	var raw, b strings.Builder
	encoder := json.NewEncoder(&raw)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(v); err != nil {
		return err
	}
	// The encoder lets DEL, the C1 controls and direction marks through.
	for _, r := range raw.String() {
		if r == '\n' || unicode.IsPrint(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	_, err := io.WriteString(e.Out, b.String())
	return err
}

// printList prints items as JSON if that was asked for, and else as a table.
func printList[T any](e *Env, items []T, header []string, row func(T) []string) error {
	if e.JSON {
		return e.PrintJSON(append([]T{}, items...)) // [] and never null
	}
	rows := make([][]string, len(items))
	for i, item := range items {
		rows[i] = row(item)
	}
	return e.printTable(header, rows)
}
