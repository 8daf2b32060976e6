package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
)

// ReadPassphrase reads a passphrase from the one line of a file, or of stdin if the path is -.
// Its errors do not quote the path, in case that is the passphrase itself.
func ReadPassphrase(path string, stdin io.Reader) (s Secret, err error) {
	var data []byte
	if path == "-" {
		data, err = io.ReadAll(io.LimitReader(stdin, maxFile))
	} else {
		data, err = readFile(path)
	}
	if err != nil {
		return "", fmt.Errorf("the passphrase's file cannot be read: %w; expected a file that holds it, or - for standard input", err)
	}
	line, v := strings.TrimRight(strings.TrimPrefix(string(data), "\ufeff"), "\r\n"), passphrase(&s)
	if line == "" {
		return "", errors.New("the passphrase's file is empty")
	}
	v.set(&yaml.Node{Kind: yaml.ScalarNode, Value: line}, func(_ *yaml.Node, text string) {
		err = errors.New("the passphrase's file: " + strings.TrimSuffix(text, quoteAdvice))
	})
	return s, err
}

// PassphraseKey returns the setting that holds a network's passphrase.
func PassphraseKey(network string) string {
	if network == DefaultNetwork {
		return "radio.passphrase"
	}
	return "networks"
}

// WithPassphrase edits a document of mesh-wide settings. Its comments stay, and its layout may not.
func WithPassphrase(doc []byte, network string, s Secret) ([]byte, error) {
	switch old, known := MeshWide(doc).Network(network); {
	case !known:
		return nil, fmt.Errorf("there is no network %s; expected default, or one of the mesh-wide networks", excerpt(network))
	case old.Protection() == Open || old.Protection() == Enterprise:
		return nil, fmt.Errorf("network %s is %s, and so has no passphrase: change its security with `settings set`", network, old.Protection())
	case old.Passphrase == s:
		return doc, nil
	}
	var root yaml.Node
	if yaml.Unmarshal(doc, &root) != nil { // it is in another encoding, or its comments are
		_ = yaml.Unmarshal([]byte(strings.Join(textLines(doc), "\n")), &root) // it has been read this way before
	}
	if len(root.Content) == 0 {
		root = yaml.Node{Kind: yaml.DocumentNode, Content: []*yaml.Node{{}}}
	}
	*placeOfPassphrase(root.Content[0], network) = yaml.Node{Kind: yaml.ScalarNode, Style: yaml.DoubleQuotedStyle, Value: string(s)}
	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	err := encoder.Encode(&root)
	if changes := CompareMeshWide(doc, out.Bytes()); err != nil || len(changes) != 1 || changes[0].Key != PassphraseKey(network) {
		return nil, errors.New("the mesh-wide settings cannot be edited safely: change the passphrase with `settings show` and `settings set`")
	}
	return out.Bytes(), nil
}

func placeOfPassphrase(top *yaml.Node, network string) *yaml.Node {
	if network == DefaultNetwork {
		if dotted := member(top, "radio.passphrase"); dotted != nil {
			return dotted
		}
		return ensure(ensure(top, "radio"), "passphrase")
	}
	for _, item := range items(ensure(top, "networks")) {
		if name := member(item, "name"); name != nil && strings.EqualFold(name.Value, network) {
			return ensure(item, "passphrase")
		}
	}
	return new(yaml.Node)
}

// member returns the value of a mapping's key, or nil.
func member(mapping *yaml.Node, name string) *yaml.Node {
	for key, content := range pairs(mapping) {
		if strings.EqualFold(key.Value, name) {
			return content
		}
	}
	return nil
}

// ensure is member, but adds the key if it is missing.
func ensure(mapping *yaml.Node, name string) *yaml.Node {
	if mapping.Kind != yaml.MappingNode {
		*mapping = yaml.Node{Kind: yaml.MappingNode}
	}
	if member(mapping, name) == nil {
		mapping.Content = append(mapping.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: name}, new(yaml.Node))
	}
	return member(mapping, name)
}
