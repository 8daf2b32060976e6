package config

import (
	"fmt"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Secret is a setting that is never printed. Convert it to a string to use it.
type Secret string

// Hidden stands for a secret wherever settings are shown.
const Hidden = "<hidden>"

func (Secret) String() string { return Hidden }

// secretive is a value that holds secrets, and so may differ from one that is shown alike.
type secretive interface{ secrets() []Secret }

func secretsOf(v value) []Secret {
	if holder, ok := v.(secretive); ok {
		return holder.secrets()
	}
	return nil
}

// Redact hides the settings' secrets in a text.
func (s Settings) Redact(text string) string {
	for _, one := range table(&s) {
		for _, secret := range secretsOf(one.value) {
			if secret != "" {
				text = strings.ReplaceAll(text, string(secret), Hidden)
			}
		}
	}
	return text
}

// secret is the value of a Secret. Its complaints quote nothing.
type secret struct {
	field       *Secret
	least, most int
}

// passphrase has the bounds of WPA2.
func passphrase(field *Secret) value   { return secret{field, 8, 63} }
func radiusSecret(field *Secret) value { return secret{field, 1, 128} }

func (s secret) secrets() []Secret { return []Secret{*s.field} }

func (s secret) expects() string {
	return fmt.Sprintf("%d to %d ASCII characters", s.least, s.most) + quoteAdvice
}

const quoteAdvice = ", best in quotes"

func (s secret) show() string {
	if *s.field == "" {
		return `""`
	}
	return strconv.Quote(Hidden)
}

func (s secret) set(node *yaml.Node, complain complaint) {
	text := node.Value
	switch {
	case node.Kind != yaml.ScalarNode || node.Style&yaml.TaggedStyle != 0 || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }):
		complain(node, "found something other than plain text; expected "+s.expects())
	case text == Hidden:
		complain(node, "found "+Hidden+", which is printed in a secret's place; expected the secret itself")
	case text != "" && (len(text) < s.least || len(text) > s.most):
		complain(node, fmt.Sprintf("found %d characters; expected %s", len(text), s.expects()))
	default:
		*s.field = Secret(text)
	}
}

// beforeSecret cuts a text after the name of a secret, which a slip such as a missing space may have joined to its value.
func beforeSecret(text string) string {
	for at, r := range text {
		if strings.ContainsRune(":= ", r) && namesSecret(text[:at]) {
			return text[:at+1]
		}
	}
	return text
}

func namesSecret(key string) bool {
	end := strings.ToLower(key[max(0, len(key)-len("secret")):])
	return end == "phrase" || end == "secret" || strings.HasSuffix(end, "key")
}

// splitSecret finds a secret between braces that has a comma and no quotes. Its rest would be shown as an unknown key.
func splitSecret(node *yaml.Node) *yaml.Node {
	for i, child := range node.Content {
		isFlowKey := node.Kind == yaml.MappingNode && node.Style&yaml.FlowStyle != 0 && i%2 == 0
		if isFlowKey && i+3 < len(node.Content) && namesSecret(child.Value) && isEmpty(node.Content[i+3]) {
			return child
		}
		if found := splitSecret(child); found != nil {
			return found
		}
	}
	return nil
}
