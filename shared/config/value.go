package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"smesh/shared/addr"
)

// value is one field of Settings, as it is read and printed.
type value interface {
	// set stores what node holds, and complains of each part that is wrong.
	set(node *yaml.Node, complain complaint)
	// show returns YAML that set reads back to the same value.
	show() string
	expects() string
}

// complaint records a mistake in a part of a setting.
type complaint func(part *yaml.Node, text string)

// kind is a type of scalar. It parses the very text that the user wrote, as
// YAML's own typing would turn the name 0123 into 83.
type kind[T comparable] struct {
	expects string
	parse   func(string) (T, bool)
	format  func(T) string
}

func (k kind[T]) read(node *yaml.Node, complain complaint) (v T, ok bool) {
	text := node.Value
	if node.Style&(yaml.SingleQuotedStyle|yaml.DoubleQuotedStyle) == 0 {
		text = strings.TrimSpace(text)
	}
	switch {
	case node.Kind != yaml.ScalarNode:
		complain(node, fmt.Sprintf("found %s; expected %s", shape(node), k.expects))
	case strings.ContainsRune(text, unicode.ReplacementChar):
		complain(node, "the value is not in UTF-8; save the file as UTF-8")
	case strings.IndexAny(text, "“”„‘’") == 0:
		complain(node, fmt.Sprintf("found %s in typographic quotes; expected straight quotes or none", excerpt(text)))
	default:
		if v, ok = k.parse(text); !ok {
			complain(node, fmt.Sprintf("found %s; expected %s", excerpt(text), k.expects))
		}
	}
	return v, ok
}

type single[T comparable] struct {
	field *T
	kind  kind[T]
}

func one[T comparable](field *T, k kind[T]) value { return single[T]{field, k} }

func (s single[T]) expects() string { return s.kind.expects }
func (s single[T]) show() string    { return s.kind.format(*s.field) }

func (s single[T]) set(node *yaml.Node, complain complaint) {
	if v, ok := s.kind.read(node, complain); ok {
		*s.field = v
	}
}

type several[T comparable] struct {
	field *[]T
	kind  kind[T]
}

func list[T comparable](field *[]T, k kind[T]) value { return several[T]{field, k} }

func (s several[T]) expects() string { return "a list, each " + s.kind.expects }

func (s several[T]) show() string {
	items := make([]string, len(*s.field))
	for i, v := range *s.field {
		items[i] = s.kind.format(v)
	}
	return "[" + strings.Join(items, ", ") + "]"
}

func (s several[T]) set(node *yaml.Node, complain complaint) {
	*s.field = nil
	for _, item := range items(node) {
		v, ok := s.kind.read(item, complain)
		if ok && slices.Contains(*s.field, v) {
			complain(item, excerpt(item.Value)+" is listed twice; expected it once")
		} else if ok {
			*s.field = append(*s.field, v)
		}
	}
}

// items returns the members of a list. One value stands for a list of one, and
// several with commas or spaces between them for a list of those.
func items(node *yaml.Node) []*yaml.Node {
	var found []*yaml.Node
	switch node.Kind {
	case yaml.SequenceNode:
		for _, item := range node.Content {
			if item = target(item); !isEmpty(item) {
				found = append(found, item)
			}
		}
	case yaml.ScalarNode:
		for _, text := range strings.FieldsFunc(node.Value, func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
			found = append(found, &yaml.Node{Kind: yaml.ScalarNode, Value: text, Line: node.Line})
		}
	default:
		found = append(found, node)
	}
	return found
}

// target follows an alias to its anchor.
func target(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isEmpty(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }

func shape(node *yaml.Node) string {
	switch node.Kind {
	case yaml.SequenceNode:
		return "a list"
	case yaml.MappingNode:
		return "`key: value` pairs"
	default:
		return excerpt(node.Value)
	}
}

// excerpt quotes the user's text for a message. It is kept shorter than a mesh
// key, which people do paste in the wrong place.
func excerpt(text string) string {
	if head := beforeSecret(text); head != text {
		return excerpt(head) + "..."
	}
	if runes := []rune(text); len(runes) > 40 {
		return strconv.Quote(string(runes[:16])) + "..."
	}
	return strconv.Quote(text)
}

// quote writes text so that any YAML reader takes it for that string.
func quote(text string) string {
	special := func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/._-", r)
	}
	_, isBoolean := boolean.parse(text)
	if text == "" || isBoolean || strings.EqualFold(text, "null") || strings.ContainsFunc(text, special) ||
		strings.ContainsAny(text[:1], "0123456789.-") {
		return strconv.Quote(text)
	}
	return text
}

func fixedLeases(field *[]FixedLease) value {
	return records[FixedLease]{field, "lease", func(lease *FixedLease) []part {
		return []part{
			{"mac", one(&lease.MAC, stationMAC), required},
			{"address", one(&lease.Address, hostAddress), required},
			{"name", one(&lease.Name, optional(nodeName)), !required},
		}
	}, FixedLease.mistakeAfter}
}

func (f FixedLease) mistakeAfter(earlier []FixedLease) string {
	switch {
	case slices.ContainsFunc(earlier, func(other FixedLease) bool { return other.MAC == f.MAC }):
		return fmt.Sprintf("%s has two leases; expected one", f.MAC)
	case slices.ContainsFunc(earlier, func(other FixedLease) bool { return other.Address == f.Address }):
		return fmt.Sprintf("%s is given to two clients; expected one", f.Address)
	case !addr.LeadsBlock(f.Address):
		return fmt.Sprintf("found %s; expected the first host of a /29, like %s", f.Address, addr.Block(f.Address).Addr().Next())
	}
	return ""
}
