package config

import (
	"fmt"
	"strings"
)

// Effective returns, as YAML that loads again, the settings that LoadOver
// would give. Relative paths stay as they were written, so the text does not
// depend on where the file lies.
func Effective(path string, role Role, meshWide []byte) (string, error) {
	s, err := loadFile(path, role, meshWide)
	if err != nil {
		return "", err
	}
	return format(s, role), nil
}

func format(s Settings, role Role) string {
	var out outline
	for _, one := range table(&s) {
		if one.appliesTo(role) && (s.Access.Serves() || !one.needsAccess()) {
			indent, leaf := out.enter(one, "")
			out.WriteString(strings.Replace(indent+leaf+": "+one.value.show()+"\n", ": \n", ":\n", 1))
		}
	}
	return out.String()
}

// Example returns a settings file that explains every setting. Those in chosen,
// by key, are in force, and the others are commented out at their defaults.
// Unless chosen is empty, the file is checked.
func Example(role Role, chosen map[string]string) (string, error) {
	var out outline
	fmt.Fprintf(&out, "# Settings of smesh-%[1]s. A setting that is commented out shows its default\n"+
		"# or an example. After a change, `smesh-%[1]s check` names any mistake.\n", role)
	s := Defaults()
	var wrong mistakes
	for _, one := range table(&s) {
		if !one.appliesTo(role) {
			continue
		}
		indent, leaf := out.enter(one, "\n")
		out.WriteString("\n")
		out.comment(indent, one.doc)
		out.comment(indent, "Takes "+one.value.expects()+".")
		switch text := chosen[one.key]; {
		case text != "":
			one.setText(text, place{source: "options"}, &wrong)
			fmt.Fprintf(&out, "%s%s: %s\n", indent, leaf, one.value.show())
		case one.example != "":
			fmt.Fprintf(&out, "%s#%s: %s\n", indent, leaf, one.example)
		default:
			fmt.Fprintf(&out, "%s#%s: %s\n", indent, leaf, one.value.show())
		}
	}
	err := wrong.err()
	if err == nil && len(chosen) > 0 {
		_, err = load("the new settings", []byte(out.String()), role, nil)
	}
	return out.String(), err
}

// outline writes settings under the headings of their sections.
type outline struct {
	strings.Builder
	section string
}

func (o *outline) enter(s setting, gap string) (indent, leaf string) {
	section, leaf := s.split()
	if section == "" {
		return "", leaf
	}
	if section != o.section {
		o.section = section
		o.WriteString(gap + section + ":\n")
	}
	return "  ", leaf
}

func (o *outline) comment(indent, text string) {
	const width = 79
	line := indent + "#"
	for _, word := range strings.Fields(text) {
		if len(line)+1+len(word) > width {
			o.WriteString(line + "\n")
			line = indent + "#"
		}
		line += " " + word
	}
	o.WriteString(line + "\n")
}
