package config

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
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
