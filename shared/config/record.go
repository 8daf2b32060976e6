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
