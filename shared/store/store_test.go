package store

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

type state struct {
	Serial int    `json:"serial"`
	Filler string `json:"filler"`
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func saved(t testing.TB, v state) (path string, content []byte) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "new", "state.json")
	must(t, Save(path, v))
	content, err := os.ReadFile(path)
	must(t, err)
	return path, content
}

func TestOnlyTheOwnerHasAccess(t *testing.T) {
	path, _ := saved(t, state{})
	must(t, os.WriteFile(path+".new", nil, 0o644)) // a leftover must not lend its mode
	must(t, Save(path, state{}))
	for _, name := range []string{path, filepath.Dir(path)} {
		if info, err := os.Stat(name); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s: %v, %v", name, info.Mode(), err)
		}
	}
}

func TestMissingFileIsNotDamaged(t *testing.T) {
	if _, err := Load[state](filepath.Join(t.TempDir(), "none")); !errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestNoDamageGivesOtherData(t *testing.T) {
	want := state{7, "<é>"}
	_, content := saved(t, want)
	for i := range len(content) - 1 { // the last byte is a newline
		if _, err := decode[state](content[:i]); !errors.Is(err, ErrDamaged) {
			t.Fatalf("cut to %d bytes: %v", i, err)
		}
		for bit := range 8 {
			flipped := bytes.Clone(content)
			flipped[i] ^= 1 << bit
			if got, err := decode[state](flipped); err == nil && got != want {
				t.Fatalf("%s gives %+v", flipped, got)
			}
		}
	}
}

func TestLaterFormatAsksForAnUpgrade(t *testing.T) {
	path, content := saved(t, state{})
	must(t, os.WriteFile(path, bytes.Replace(content, []byte(`"format":1`), []byte(`"format":2`), 1), 0o600))
	if _, err := Load[state](path); err == nil || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("got %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	_, content := saved(f, state{1, "a"})
	f.Add(content)
	f.Add([]byte(`{"format":1,"data":null}`))
	f.Fuzz(func(t *testing.T, raw []byte) {
		v, err := decode[state](raw)
		if err != nil {
			return
		}
		path, _ := saved(t, v)
		if again, err := Load[state](path); err != nil || again != v {
			t.Errorf("%+v comes back as %+v: %v", v, again, err)
		}
	})
}
