package cli

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"smesh/shared/config"
)

func TestSetupAddsOnlyWhatASettingsFileLacks(t *testing.T) {
	for name, c := range map[string]struct{ text, mesh, backbone, access string }{
		"blank":         {"mesh:\n  #interfaces: []\n", "mesh0", "mesh0", "br-access"},
		"edited":        {"# mine\naccess:\n  interface: br-mine", "mesh0", "mesh0", "br-mine"},
		"in braces":     {`{"run_dir": "here"}`, "mesh0", "mesh0", "br-access"},
		"with a cable":  {"mesh: {interfaces: lan4}\n", "lan4", "", "br-access"},
		"guests, alone": {"access.networks: {guest: br-guest}\n", "mesh0", "mesh0", ""},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "agent.yaml")
			s := setup{Env: &Env{ConfigPath: path, program: program{role: config.Agent}}, name: "roof"}
			rewrite := func(text string) string {
				if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
					t.Fatal(err)
				}
				_, text, err := s.settingsFile()
				if err != nil {
					t.Fatal(err)
				}
				return text
			}
			first := rewrite(c.text)
			if second := rewrite(first); second != first || name != "blank" && !strings.Contains(first, c.text[1:]) {
				t.Errorf("it wrote:\n%s\nand then:\n%s", first, second)
			}
			got, err := config.Load(path, config.Agent)
			if err != nil || got.Name != "roof" || got.Radio.Hook != uciHook || !slices.Equal(got.Mesh.Interfaces, []string{c.mesh}) ||
				got.Backbone.Interface != c.backbone || got.Access.Interface != c.access {
				t.Errorf("it wrote:\n%s\n%v", first, err)
			}
			s.name = "attic"
			if _, _, err := s.settingsFile(); err == nil {
				t.Error("--name was passed over in silence")
			}
		})
	}
}
