package config

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// part is a field of a record, which is an item of a list with keys of its own.
type part struct {
	name     string
	value    value
	required bool
}

const required = true

// itemLead begins each record of a list, as it is shown.
const itemLead = "\n    - "

// readRecord reads a mapping into its parts, and reports whether all was well.
// Messages call the record by the noun.
func readRecord(node *yaml.Node, noun string, complain complaint, parts ...part) (ok bool) {
	ok = true
	fail := func(at *yaml.Node, text string) { ok = false; complain(at, text) }
	var names, needed []string
	for _, p := range parts {
		if names = append(names, p.name); p.required {
			needed = append(needed, p.name)
		}
	}
	seen := map[string]bool{}
	for key, content := range pairs(node) {
		name := strings.ToLower(key.Value)
		switch at := slices.Index(names, name); {
		case at < 0:
			fail(key, fmt.Sprintf("found %s; expected %s", excerpt(key.Value), series(names, "or")))
		case seen[name]:
			fail(key, name+" is repeated; expected it once in each "+noun)
		case !isEmpty(content):
			seen[name] = true
			parts[at].value.set(content, fail)
		}
	}
	if ok && slices.ContainsFunc(needed, func(name string) bool { return !seen[name] }) {
		fail(node, fmt.Sprintf("a %s is incomplete; expected %s", noun, series(needed, "and")))
	}
	return ok
}

// series writes "a, b or c".
func series(words []string, conjunction string) string {
	last := len(words) - 1
	if last == 0 {
		return words[0]
	}
	return strings.Join(words[:last], ", ") + " " + conjunction + " " + words[last]
}

// records is the value of a setting that is a list of records.
type records[T any] struct {
	field *[]T
	noun  string
	// parts binds the keys of a record to its fields.
	parts func(*T) []part
	// mistake says what is wrong with a record, given those before it, or returns "".
	mistake func(record T, earlier []T) string
}

func (r records[T]) expects() string {
	var needed, optional []string
	for _, p := range r.parts(new(T)) {
		if p.required {
			needed = append(needed, p.name)
		} else {
			optional = append(optional, p.name)
		}
	}
	if len(optional) > 0 {
		needed = append(needed, "optionally "+series(optional, "and"))
	}
	return "a list, each with " + series(needed, "and")
}

// show writes a record to a line, without the optional parts that are unset.
func (r records[T]) show() string {
	if len(*r.field) == 0 {
		return "[]"
	}
	var b strings.Builder
	unset := r.parts(new(T))
	for _, record := range *r.field {
		var shown []string
		for i, p := range r.parts(&record) {
			if text := p.value.show(); p.required || text != unset[i].value.show() {
				shown = append(shown, p.name+": "+text)
			}
		}
		b.WriteString(itemLead + "{" + strings.Join(shown, ", ") + "}")
	}
	return b.String()
}

func (r records[T]) set(node *yaml.Node, complain complaint) {
	*r.field = nil
	for _, item := range items(node) {
		if item.Kind != yaml.MappingNode {
			complain(item, fmt.Sprintf("found %s; expected %s", shape(item), r.expects()))
			return
		}
		var record T
		if !readRecord(item, r.noun, complain, r.parts(&record)...) {
			continue
		}
		if text := r.mistake(record, *r.field); text != "" {
			complain(item, text)
		} else {
			*r.field = append(*r.field, record)
		}
	}
}

func (r records[T]) secrets() (all []Secret) {
	for _, record := range *r.field {
		for _, p := range r.parts(&record) {
			all = append(all, secretsOf(p.value)...)
		}
	}
	return all
}
