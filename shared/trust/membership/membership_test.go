package membership

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"smesh/shared/config"
	"smesh/shared/store"
	"smesh/shared/trust/policy"
)

var original, rotated, other = policy.Bytes32{1}, policy.Bytes32{2}, policy.Bytes32{3}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeKey(t *testing.T, s config.Settings, key policy.Bytes32) {
	t.Helper()
	text, _ := key.MarshalText()
	must(t, os.WriteFile(s.Mesh.KeyFile, text, 0o600))
}

// afterRotation returns a node that began with a key file.
func afterRotation(t *testing.T) config.Settings {
	t.Helper()
	s := config.Settings{StateDir: t.TempDir(), Mesh: config.Mesh{KeyFile: filepath.Join(t.TempDir(), "mesh.key")}}
	writeKey(t, s, original)
	m, err := Load(s)
	must(t, err)
	m = m.Merged(rotated, policy.Policy{Version: 1, Signers: []policy.Signer{{Name: "gw"}}}.Rotated(rotated), policy.Signed{})
	m.Settings = []byte("kept")
	must(t, m.Save(s.StateDir))
	return s
}

func TestWhichKeyWins(t *testing.T) {
	for _, test := range []struct {
		name       string
		file, want policy.Bytes32
		samePolicy bool
	}{
		{"superseded file", original, rotated, true},
		{"no file", policy.Bytes32{}, rotated, true},
		{"file brought up to date", rotated, rotated, true},
		{"file with another key", other, other, false},
	} {
		s := afterRotation(t)
		if must(t, os.Remove(s.Mesh.KeyFile)); test.file != (policy.Bytes32{}) {
			writeKey(t, s, test.file)
		}
		for range 2 { // the same again once it is stored
			m, err := Load(s)
			must(t, err)
			trusts, sameOrigin := len(m.Policy.Signers) > 0, m.Origin == policy.Fingerprint(original)
			if m.Key != test.want || trusts != test.samePolicy || sameOrigin != test.samePolicy || string(m.Settings) != "kept" {
				t.Errorf("%s: got %+v", test.name, m)
			}
			must(t, m.Save(s.StateDir))
		}
	}
}

func TestDisplacedKeyIsKeptAndAKeyFileIsNotCopied(t *testing.T) {
	s := afterRotation(t)
	writeKey(t, s, other)
	m, err := Load(s)
	must(t, err)
	must(t, m.Save(s.StateDir))
	if former, err := store.Load[Membership](filepath.Join(s.StateDir, "membership.former.json")); err != nil || former.Key != rotated {
		t.Errorf("the rotated key is lost: %v", err)
	}
	must(t, os.Remove(s.Mesh.KeyFile))
	if m, err := Load(s); !errors.Is(err, fs.ErrNotExist) || m.Key == other {
		t.Errorf("without the file: %v", err)
	}
}

func TestJoiningSupersedesTheKeyFile(t *testing.T) {
	s := afterRotation(t)
	m := Membership{}.Enrolled(other, policy.Policy{Version: 1}.Rotated(other), policy.Signed{}, s.Mesh.KeyFile)
	must(t, m.Save(s.StateDir))
	if m, err := Load(s); err != nil || m.Key != other {
		t.Errorf("got %+v, %v", m, err)
	}
}

func TestEarlierPolicyBringsNoEarlierKey(t *testing.T) {
	m, err := Load(afterRotation(t))
	must(t, err)
	earlier := policy.Policy{Version: 5, Key: policy.Epoch{Fingerprint: policy.Fingerprint(original)}}
	if m = m.Merged(original, earlier, policy.Signed{Signer: 7}); m.Key != rotated || m.Signed.Signer == 7 || m.Policy.Version != 5 {
		t.Errorf("got %+v", m)
	}
}

func TestKeyThatIsNotThePolicysIsDamage(t *testing.T) {
	dir := t.TempDir()
	must(t, store.Save(Path(dir), Membership{Key: other, Policy: policy.Policy{Version: 1}}))
	if _, err := Stored(dir); !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), Path(dir)) {
		t.Errorf("got %v", err)
	}
}

func TestBackboneKeyIsTheMeshsOwnAndOutlastsRotations(t *testing.T) {
	s := config.Defaults()
	first := Membership{Key: original}.Backbone(s)
	p := policy.Policy{Key: policy.Epoch{Fingerprint: policy.Fingerprint(original)}}.Rotated(other).Rotated(rotated)
	if (Membership{Key: rotated, Policy: p}).Backbone(s) != first || (Membership{Key: other}).Backbone(s) == first {
		t.Error("the backbone's key does not follow from the first mesh key")
	}
	if got := config.MeshWide([]byte(first.Document("NO"))); got.Backbone.Key != first.Key || got.Radio.Country != "NO" {
		t.Errorf("a token would bring %+v in %q", got.Backbone, got.Radio.Country)
	}
}
