package scenario

import (
	"os"
	"strings"
	"testing"
	"time"
)

var mistakes = map[string]string{
	"":                                     "is empty",
	"name: x":                              "there are no nodes",
	"nodes: [{name: a}]\n---\nname: b":     "one YAML document",
	"nodes: [{name: a}]\nnodes: []":        "already defined",
	"nodes:\n  - {name: a, uplnk: {}}":     `line 2: unknown key "uplnk"; expected the keys name, at, relay, uplink, settings`,
	"nodes: [{name: a, manual: true}]":     `unknown key "manual"`,
	"nodes: [{name: a}, {name: a}]":        "used twice",
	"nodes: [{name: ../a}]":                "letters, digits and hyphens",
	"nodes: [{name: a, at: here}]":         "expected a position like",
	"nodes: [{name: a, at: [.nan, 0]}]":    "not within",
	"nodes: [{name: a}]\nmode: steer":      "expected associated, steered or beacon",
	"nodes: [{name: a, uplink: {mtu: 9}}]": "mtu is 9; expected 1280 to 9000",

	"nodes: [{name: a, uplink: {peers: [b]}}, {name: b}]":                 `"b" is not another gateway`,
	"nodes: [{name: a}]\naccess: {clear: 9, limit: 5}":                    "clear <= limit",
	"nodes: [{name: a}]\nsettings: {handoff: {decay: 0.5}}":               "dotted keys",
	"nodes: [{name: a}]\nlinks: [{between: [a, b]}]":                      `there is no node "b"`,
	"nodes: [{name: a}, {name: b}]\nlinks: [{between: [a, b], loss: 20}]": "expected 0 to 1",
	"nodes: [{name: a}]\nclients: [{name: c, walk: [{in: 30}]}]":          "a duration with a unit",
	"nodes: [{name: a}]\nclients: [{name: c, address: '::1'}]":            "not IPv4",
	"nodes: [{name: a, relay: true}]\nclients: [{name: c}]":               "every node is a relay",
	"nodes: [{name: a}]\nexpect: {nearest: {a: a}}":                       `"a" is not a gateway`,
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range mistakes {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func documented(t testing.TB) []byte {
	t.Helper()
	page, err := os.ReadFile("../../../../docs/lab.md")
	if err != nil {
		t.Fatal(err)
	}
	_, example, _ := strings.Cut(string(page), "```yaml\n")
	example, _, _ = strings.Cut(example, "```")
	return []byte(example)
}

func TestDocumentedExampleIsValid(t *testing.T) {
	s, err := Parse(documented(t))
	if err != nil {
		t.Fatal(err)
	}
	if got := s.Settings["handoff.threshold"]; got != "0.15" {
		t.Errorf("handoff.threshold is %q", got)
	}
}

func TestSettingsBecomeSections(t *testing.T) {
	got, err := Settings{"name": `"0123"`, "mesh.interfaces": "[a, b]", "mesh.wired": "", "mesh.balance": "false"}.File()
	if want := "mesh:\n    balance: false\n    interfaces: [a, b]\nname: \"0123\"\n"; err != nil || string(got) != want {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestLossFollowsTheWalk(t *testing.T) {
	c := Client{Walk: []Leg{{To: Point{100, 0}, In: 10 * time.Second, Rest: 5 * time.Second}, {In: 10 * time.Second}}}
	for seconds, want := range map[int]float64{0: 0, 6: 0, 8: 0.5, 10: 1, 14: 1, 17: 0.5, 25: 0, 99: 0} {
		if got := DefaultAccess.Loss(Point{}, c.Position(time.Duration(seconds)*time.Second)); got != want {
			t.Errorf("after %d s the loss is %v, want %v", seconds, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(documented(f))
	for text := range mistakes {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		s, err := Parse(text)
		if err != nil {
			return
		}
		s = s.WithDefaults()
		for _, c := range s.Clients {
			for _, n := range s.Nodes {
				if p := s.Access.Loss(c.Position(c.Duration()/3), n.At); !(p >= 0 && p <= 1) {
					t.Errorf("an accepted scenario has the loss %v", p)
				}
			}
		}
	})
}
