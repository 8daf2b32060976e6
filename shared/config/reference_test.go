package config

import (
	"flag"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the example files and the tables of docs/settings.md")

func keepInStep(t *testing.T, path, want string) {
	t.Helper()
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("%s is out of step (%v); run `go test ./shared/config -update`", path, err)
	}
}

func TestExampleFilesAreInStep(t *testing.T) {
	for _, role := range []Role{Agent, Gateway} {
		text, err := Example(role, nil)
		if err != nil {
			t.Fatal(err)
		}
		keepInStep(t, "../../packaging/settings/"+string(role)+".yaml", text)
		if _, err := load("example", []byte(text), role, nil); err == nil {
			t.Errorf("an unconfigured %s would start", role)
		}
		uncommented := regexp.MustCompile(`(?m)^( *)#(\w)`).ReplaceAllString(text, "$1$2")
		if _, err := load("example", []byte(uncommented), role, nil); err != nil {
			t.Errorf("with every line in force: %v", err)
		}
	}
}

func TestReferenceIsInStep(t *testing.T) {
	const page, mark = "../../docs/settings.md", "<!-- The rest is written by `go test ./shared/config -update`. -->\n"
	old, err := os.ReadFile(page)
	if err != nil {
		t.Fatal(err)
	}
	text, _, _ := strings.Cut(string(old), mark)
	text += mark
	defaults, current := Defaults(), "none yet"
	for _, s := range table(&defaults) {
		if section, _ := s.split(); section != current {
			current = section
			heading := map[scope]string{gatewayOnly: " (gateways only)"}[s.scope]
			if section == "" {
				section = "Top level"
			}
			text += fmt.Sprintf("\n## %s%s\n\n| Setting | Default | Takes | Meaning |\n|---|---|---|---|\n", section, heading)
		}
		shown, doc := "`"+s.value.show()+"`", s.doc
		if s.example != "" {
			shown, doc = "", doc+" Example: `"+s.example+"`."
		}
		if s.scope == meshWide {
			doc += " *Mesh-wide.*"
		}
		text += fmt.Sprintf("| `%s` | %s | %s | %s |\n", s.key, shown, s.value.expects(), doc)
	}
	keepInStep(t, page, text)
}

func TestTableHasEveryField(t *testing.T) {
	var fields, keys []string
	for field := range reflect.TypeFor[Settings]().Fields() {
		if field.Type.Kind() != reflect.Struct {
			fields = append(fields, field.Tag.Get("yaml"))
			continue
		}
		for _, inner := range reflect.VisibleFields(field.Type) {
			if !inner.Anonymous {
				fields = append(fields, field.Tag.Get("yaml")+"."+inner.Tag.Get("yaml"))
			}
		}
	}
	for _, s := range table(new(Settings)) {
		keys = append(keys, s.key)
	}
	slices.Sort(fields)
	slices.Sort(keys)
	if !slices.Equal(fields, keys) {
		t.Errorf("Settings has %v\nbut the table %v", fields, keys)
	}
}
