package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/viper"
	"go.yaml.in/yaml/v3"
)

const (
	meshWideSource = "mesh-wide settings"
	skipUnknown    = true
)

// DefaultPath is where a program's settings are unless --config says otherwise.
func DefaultPath(role Role) string { return "/etc/smesh/" + string(role) + ".yaml" }

// Load reads a settings file, with the environment's overrides. Its error
// lists every mistake, one a line.
func Load(path string, role Role) (Settings, error) { return LoadOver(path, role, nil) }

// LoadOver is Load with a YAML document of mesh-wide settings beneath the file.
// Relative paths are taken from the file's directory, so that the daemon and
// the commands agree on them wherever they are started.
func LoadOver(path string, role Role, meshWide []byte) (Settings, error) {
	s, err := loadFile(path, role, meshWide)
	if err != nil {
		return Settings{}, err
	}
	return anchorPaths(s, path)
}

// Salvage returns what can be made of a file despite its mistakes, so that a
// bad edit does not hide the running daemon's directories from the commands.
// The default file may even be missing.
func Salvage(path string, role Role) (Settings, error) {
	data, err := readSettings(path, role)
	if err != nil && (path != DefaultPath(role) || !errors.Is(err, fs.ErrNotExist)) {
		return Settings{}, err
	}
	l := newLoader(path)
	if !l.addFile(data, role) {
		for _, line := range textLines(data) {
			if strings.Contains(strings.ToLower(line), "_dir") {
				l.addFile([]byte(strings.TrimSpace(line)), role)
			}
		}
	}
	l.addEnvironment(role)
	l.apply()
	return anchorPaths(l.settings, path)
}

func anchorPaths(s Settings, file string) (Settings, error) {
	base, err := filepath.Abs(filepath.Dir(file))
	if err != nil {
		return Settings{}, fmt.Errorf("find the directory of %s: %w", file, err)
	}
	for _, p := range []*string{&s.StateDir, &s.RunDir, &s.Mesh.KeyFile, &s.Radio.Hook} {
		if *p != "" && !filepath.IsAbs(*p) {
			*p = filepath.Join(base, *p)
		}
	}
	return s, nil
}

// CheckMeshWide lists the mistakes in a document of mesh-wide settings.
func CheckMeshWide(doc []byte) error {
	l := newLoader(meshWideSource)
	l.addMeshWide(doc, !skipUnknown)
	l.apply()
	l.checkMeshWide()
	return l.wrong.err()
}

// MeshWide returns the defaults, overlaid with a document that CheckMeshWide accepts.
func MeshWide(doc []byte) Settings {
	l := newLoader(meshWideSource)
	l.addMeshWide(doc, skipUnknown)
	l.apply()
	return l.settings
}

func readSettings(path string, role Role) ([]byte, error) {
	data, err := readFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%s: %w; write one with `smesh-%s init`, or name yours with --config", path, err, role)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%s: %w; run this as a user who may read the settings", path, err)
	case err != nil:
		return nil, fmt.Errorf("%s: %w; expected a YAML file of settings", path, err)
	}
	return data, nil
}

func loadFile(path string, role Role, meshWide []byte) (Settings, error) {
	data, err := readSettings(path, role)
	if err != nil {
		return Settings{}, err
	}
	return load(path, data, role, meshWide)
}

func load(source string, data []byte, role Role, meshWide []byte) (Settings, error) {
	l := newLoader(source)
	// A gateway of a later version may publish settings that this one lacks.
	l.addMeshWide(meshWide, skipUnknown)
	if l.addFile(data, role) {
		l.addEnvironment(role)
		l.apply()
		l.defaultName()
		l.checkMeshWide()
		l.checkLocal(role)
	}
	return l.settings, l.wrong.err()
}

// openWrtMark is a file that only OpenWrt has.
var openWrtMark = "/etc/openwrt_release"

// loader stacks the sources in viper, which picks the one that wins for each
// key. What viper holds are unparsed entries: its conversions lose data
// silently (the port 70000 becomes 4464), so they are never used.
type loader struct {
	source   string
	settings Settings
	known    []setting
	layers   *viper.Viper
	// origins says where each setting that is not a default came from.
	origins map[string]place
	wrong   mistakes
}

func newLoader(source string) *loader {
	l := &loader{source: source, settings: Defaults(), layers: viper.New(), origins: map[string]place{}}
	if _, err := os.Stat(openWrtMark); err == nil {
		// Its /var is RAM, where a router would forget its enrolment at each boot.
		l.settings.StateDir, l.settings.RunDir = "/etc/smesh/state", "/var/run/smesh"
	}
	l.known = table(&l.settings)
	return l
}

func (l *loader) addMeshWide(data []byte, lenient bool) {
	entries, _ := document{source: meshWideSource, lenient: lenient, known: l.known, wrong: &l.wrong, refuse: func(s setting) string {
		if s.scope == meshWide {
			return ""
		}
		return "cannot be set for the whole mesh; expected it in each node's own file"
	}}.read(data)
	for key, e := range entries {
		l.layers.SetDefault(key, e)
	}
}

func (l *loader) addFile(data []byte, role Role) bool {
	entries, ok := document{source: l.source, known: l.known, wrong: &l.wrong, refuse: func(s setting) string {
		if s.appliesTo(role) {
			return ""
		}
		return "only gateways have this setting; remove it, or run smesh-gateway"
	}}.read(data)
	layer := map[string]any{}
	for key, e := range entries {
		layer[key] = e
	}
	if err := l.layers.MergeConfigMap(layer); err != nil {
		l.wrong.add(place{source: l.source}, "", "%v", err)
	}
	return ok
}

func (l *loader) addEnvironment(role Role) {
	for _, s := range l.known {
		if s.appliesTo(role) {
			l.layers.MustBindEnv(s.key, s.variable())
		}
	}
}

func (l *loader) apply() {
	for _, s := range l.known {
		switch winner := l.layers.Get(s.key).(type) {
		case entry:
			l.origins[s.key] = winner.place
			s.value.set(winner.node, func(part *yaml.Node, text string) {
				l.wrong.add(place{winner.source, part.Line}, s.key, "%s", text)
			})
		case string:
			at := place{source: "environment variable " + s.variable()}
			l.origins[s.key] = at
			s.setText(winner, at, &l.wrong)
		}
	}
}

// setText takes the text of a variable or an option as it is, unless it is a
// list in brackets.
func (s setting) setText(text string, at place, wrong *mistakes) {
	node := &yaml.Node{Kind: yaml.ScalarNode, Value: text}
	var doc yaml.Node
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") && yaml.Unmarshal([]byte(text), &doc) == nil {
		node = doc.Content[0]
	}
	s.value.set(node, func(_ *yaml.Node, text string) { wrong.add(at, s.key, "%s", text) })
}

func (l *loader) defaultName() {
	if _, set := l.origins["name"]; set {
		return
	}
	host, _ := os.Hostname()
	if _, ok := nodeName.parse(host); !ok {
		l.complain("name", "not set, and the host name %s will not do; expected %s", excerpt(host), nodeName.expects)
	}
	l.settings.Name = host
}

// StrayVariables describes the environment variables that begin like a setting
// of some section but are none. They are no mistake, as they may be meant for
// another program.
func StrayVariables() (notes []string) {
	d := document{known: table(new(Settings))}
	for _, assignment := range os.Environ() {
		name, _, _ := strings.Cut(assignment, "=")
		rest, ours := strings.CutPrefix(name, "SMESH_")
		section, leaf, _ := strings.Cut(strings.ToLower(rest), "_")
		if ours && d.isSection(section) && !slices.ContainsFunc(d.known, func(s setting) bool { return s.variable() == name }) {
			notes = append(notes, name+" is no setting, and is ignored; "+hint(d.known, section, leaf))
		}
	}
	return notes
}
