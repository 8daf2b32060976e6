package config

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// entry is one setting as it was written, before it is parsed.
type entry struct {
	place
	node *yaml.Node
}

// document walks the YAML nodes of one source. Viper's own reader would drop
// the line numbers, empty keys and repeats that differ in case.
type document struct {
	source string
	known  []setting
	// refuse says why a setting may not stand in this source, or returns "".
	refuse func(setting) string
	// lenient passes over unknown keys.
	lenient bool
	wrong   *mistakes
	seen    map[string]int
	entries map[string]entry
}

// read returns the entries by key, or false if the text is not even YAML.
func (d document) read(data []byte) (map[string]entry, bool) {
	d.seen, d.entries = map[string]int{}, map[string]entry{}
	root, ok := d.parse(textLines(data))
	if root == nil {
		return d.entries, ok
	}
	if key := splitSecret(root); key != nil {
		d.wrong.add(place{d.source, key.Line}, "", "a comma cuts the value of %s short; expected it in quotes", excerpt(key.Value))
		return d.entries, false
	}
	d.section("", root)
	return d.entries, true
}

func (d document) parse(lines []string) (root *yaml.Node, ok bool) {
	before := len(*d.wrong)
	for i, line := range lines {
		content := strings.TrimLeft(line, " \t")
		if strings.Contains(line[:len(line)-len(content)], "\t") {
			key, _, _ := strings.Cut(content, ":")
			d.wrong.add(place{d.source, i + 1}, "", "%s is indented with a tab; expected spaces", excerpt(key))
		}
	}
	if len(*d.wrong) > before {
		return nil, false
	}
	decoder := yaml.NewDecoder(strings.NewReader(strings.Join(lines, "\n") + "\n"))
	for {
		var next yaml.Node
		switch err := decoder.Decode(&next); {
		case errors.Is(err, io.EOF):
			return root, true
		case err != nil:
			d.syntaxError(err)
			return nil, false
		case isEmpty(next.Content[0]):
		case root != nil:
			d.wrong.add(place{d.source, next.Line}, "", "a second YAML document begins here; expected one: remove the ---")
			return nil, false
		default:
			root = next.Content[0]
		}
	}
}

func (d document) syntaxError(err error) {
	at, text := place{source: d.source}, strings.TrimPrefix(err.Error(), "yaml: ")
	if _, err := fmt.Sscanf(text, "line %d:", &at.line); err == nil {
		_, text, _ = strings.Cut(text, ": ")
	}
	if strings.Contains(text, "anchor") { // its name may be a passphrase that starts with *
		text = "a value starts with * or &, and needs quotes"
	}
	d.wrong.add(at, "", "not valid YAML (%s); expected `key: value` lines, evenly indented, with quotes and brackets closed", text)
}

func (d document) section(name string, node *yaml.Node) {
	if isEmpty(node) {
		return
	}
	if node.Kind != yaml.MappingNode {
		d.wrong.add(place{d.source, node.Line}, name, "found %s; expected `key: value` lines, with a space after the colon", shape(node))
		return
	}
	for key, content := range pairs(node) {
		full := strings.ToLower(strings.TrimSpace(key.Value))
		if name != "" {
			full = name + "." + full
		}
		d.key(full, place{d.source, key.Line}, content)
	}
}

func (d document) key(key string, at place, content *yaml.Node) {
	index := slices.IndexFunc(d.known, func(s setting) bool { return s.key == key })
	first, repeated := d.seen[key]
	switch {
	case index < 0 && !d.isSection(key):
		if !d.lenient {
			d.unknown(key, at)
		}
		return
	case repeated:
		d.wrong.add(at, key, "repeated from line %d; expected it once", first)
		return
	}
	d.seen[key] = at.line
	if index < 0 {
		d.section(key, content)
	} else if why := d.refuse(d.known[index]); why != "" {
		d.wrong.add(at, key, "%s", why)
	} else if !isEmpty(content) {
		d.entries[key] = entry{at, content}
	}
}

func (d document) isSection(key string) bool {
	return slices.ContainsFunc(d.known, func(s setting) bool { return strings.HasPrefix(s.key, key+".") })
}

func (d document) unknown(key string, at place) {
	section, leaf := setting{key: key}.split()
	if !d.isSection(section) {
		section, leaf = "", key
	}
	if quoted := excerpt(key); quoted != strconv.Quote(key) || !isPrintable(key, maxFile) {
		key = quoted
	}
	d.wrong.add(at, key, "no such setting; %s", hint(d.known, section, leaf))
}

// pairs yields the keys and values of a mapping, repeats included.
func pairs(mapping *yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(key, content *yaml.Node) bool) {
		for pair := range slices.Chunk(mapping.Content, 2) {
			if !yield(target(pair[0]), target(pair[1])) {
				return
			}
		}
	}
}
