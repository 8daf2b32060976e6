package scenario

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Settings are daemon settings: dotted keys, and values in YAML, such as
// {"handoff.threshold": "0.2", "uplink.check": "[203.0.113.9]"}. An empty value
// removes a setting that the lab would have written.
type Settings map[string]string

// UnmarshalYAML keeps each value as it was written, for the daemon to judge.
func (s *Settings) UnmarshalYAML(node *yaml.Node) error {
	var values map[string]yaml.Node
	if err := node.Decode(&values); err != nil {
		return err
	}
	*s = Settings{}
	for key, value := range values {
		if value.Kind == yaml.MappingNode {
			return fmt.Errorf("line %d: settings take dotted keys, like %s.NAME: VALUE", value.Line, key)
		}
		text, err := yaml.Marshal(&value)
		if err != nil {
			return err
		}
		(*s)[key] = strings.TrimSpace(string(text))
	}
	return nil
}

// File returns the settings as a daemon's settings file.
func (s Settings) File() ([]byte, error) {
	root := &yaml.Node{Kind: yaml.MappingNode}
	sections := map[string]*yaml.Node{}
	for _, key := range slices.Sorted(maps.Keys(s)) {
		var document yaml.Node
		if err := yaml.Unmarshal([]byte(s[key]), &document); err != nil {
			return nil, fmt.Errorf("setting %s: %w", key, err)
		}
		if len(document.Content) == 0 {
			continue
		}
		parent := root
		if section, rest, nested := strings.Cut(key, "."); nested {
			if sections[section] == nil {
				sections[section] = &yaml.Node{Kind: yaml.MappingNode}
				add(root, section, sections[section])
			}
			parent, key = sections[section], rest
		}
		add(parent, key, document.Content[0])
	}
	return yaml.Marshal(root)
}

func add(mapping *yaml.Node, key string, value *yaml.Node) {
	mapping.Content = append(mapping.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: key}, value)
}
