package config

import (
	"slices"
	"strings"
)

// Difference is what another document of mesh-wide settings makes of one setting.
type Difference struct {
	Key string `json:"key"`
	// Removed and Added hold the old and the new value, defaults included. Of a
	// list they hold only the items that go and come, unless just its order changes.
	Removed []string `json:"removed"`
	Added   []string `json:"added"`
}

// CompareMeshWide lists the settings that differ between two documents. Comments,
// layout and a default that is spelt out make no difference.
func CompareMeshWide(before, after []byte) []Difference {
	old, next := table(new(MeshWide(before))), table(new(MeshWide(after)))
	var found []Difference
	for i, s := range old {
		was, is := s.value.show(), next[i].value.show()
		if was == is && slices.Equal(secretsOf(s.value), secretsOf(next[i].value)) {
			continue
		}
		from, to := shownItems(was), shownItems(is)
		d := Difference{s.key, without(from, to), without(to, from)}
		if len(d.Removed)+len(d.Added) == 0 {
			d.Removed, d.Added = from, to
		}
		found = append(found, d)
	}
	return found
}

// shownItems splits a value that is shown with an item to a line.
func shownItems(shown string) []string {
	if shown == "[]" {
		return nil
	}
	return strings.Split(strings.TrimPrefix(shown, itemLead), itemLead)
}

func without(all, some []string) []string {
	return slices.DeleteFunc(append([]string{}, all...), func(item string) bool { return slices.Contains(some, item) })
}

// Overrides returns the keys of the mesh-wide settings that a node's own file or environment sets.
func Overrides(path string, role Role) (keys []string) {
	data, _ := readSettings(path, role) // one that has gone sets nothing
	l := newLoader(path)
	l.addFile(data, role)
	l.addEnvironment(role)
	l.apply()
	for _, s := range l.known {
		if _, set := l.origins[s.key]; set && s.scope == meshWide {
			keys = append(keys, s.key)
		}
	}
	return keys
}
