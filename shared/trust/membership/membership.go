// Package membership is what a node stores about the mesh that it belongs to,
// and the rule for which mesh key it uses.
package membership

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path/filepath"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/store"
	"smesh/shared/trust/policy"
	"smesh/shared/wire/seal"
)

// Membership is one file, so that a key and the policy that names it change together.
type Membership struct {
	// Key is the mesh key. It is stored only along with a policy.
	Key policy.Bytes32 `json:"key,omitzero"`
	// KeyFile is the fingerprint of what mesh.key_file held when Key was last
	// decided. A file that still holds that is superseded.
	KeyFile policy.Bytes32 `json:"key_file,omitzero"`
	// Origin is the fingerprint of the key that the node came in with. It outlasts
	// rotations, and changes when the operator brings another key by hand.
	Origin policy.Bytes32 `json:"origin"`
	// Settings are the mesh-wide settings in force: the policy's, unless those
	// clash with the node's own file.
	Settings []byte `json:"settings,omitempty"`
	// Policy is the merge of all that the node has accepted, and Signed the newest
	// of those that name Key, to be passed on.
	Policy policy.Policy `json:"policy"`
	Signed policy.Signed `json:"signed,omitzero"`

	// former is what a changed key file has displaced, until that is kept.
	former *Membership
}

// Path returns where a node's membership is stored.
func Path(stateDir string) string { return filepath.Join(stateDir, "membership.json") }

// Stored returns what is stored, or else the zero value.
func Stored(stateDir string) (Membership, error) {
	m, err := store.LoadOrZero[Membership](Path(stateDir))
	if err == nil && m.Policy.Exists() && policy.Fingerprint(m.Key) != m.Policy.Key.Fingerprint {
		return Membership{}, fmt.Errorf("%s is %w: its key is not the one that its policy names", Path(stateDir), store.ErrDamaged)
	}
	return m, err
}

// Load decides between the stored key and the key file, and writes nothing.
// With neither, the error wraps fs.ErrNotExist.
func Load(s config.Settings) (Membership, error) {
	m, err := Stored(s.StateDir)
	if err != nil {
		return m, err
	}
	key, err := config.ReadKey(s.Mesh.KeyFile)
	if errors.Is(err, fs.ErrNotExist) && m.Policy.Exists() {
		return m, nil
	}
	if err != nil {
		return m, err
	}
	switch file := policy.Fingerprint(key); {
	case m.Policy.Exists() && (file == m.KeyFile || file == m.Policy.Key.Fingerprint):
		m.KeyFile = file
	case file == m.KeyFile:
		m.Key = key
	default:
		// Those who knew the earlier key may be the very reason for the new one, so
		// nothing that was trusted under it carries over. The settings and the blocks do.
		m = m.succeededBy(Membership{
			Key: key, KeyFile: file, Origin: file,
			Settings: m.Settings, Policy: policy.Policy{Settings: policy.Settings{Text: m.Settings}, Blocks: m.Policy.Blocks.Restated(0)},
		})
	}
	return m, nil
}

// Prefix6 returns the mesh's IPv6 prefix under the given settings. Its own choice is
// the same on all nodes that hold the key, and outlasts rotations.
func (m Membership) Prefix6(s config.Settings) netip.Prefix {
	return s.Mesh.Prefix6.Or(addr.UniqueLocal(m.firstKey()))
}

// Backbone returns that of the given settings, with the mesh's own key if they set none.
// That one outlasts rotations too, or a node that was off could not come to ask for the new mesh key.
func (m Membership) Backbone(s config.Settings) config.Backbone {
	derived := seal.Derive(m.firstKey(), "backbone")
	s.Backbone.Key = cmp.Or(s.Backbone.Key, config.Secret(base64.RawURLEncoding.EncodeToString(derived[:16])))
	return s.Backbone
}

// RoamingKey is that from which the access points' 802.11r keys follow. It outlasts
// rotations, as a new one would restart every access point.
func (m Membership) RoamingKey() seal.Key { return seal.Derive(m.firstKey(), "roaming") }

// firstKey is a fingerprint, which only members know.
func (m Membership) firstKey() policy.Bytes32 {
	return cmp.Or(m.Policy.FirstKey, policy.Fingerprint(m.Key))
}

// Enrolled returns the membership of a node that has just joined. Whatever its
// key file holds now is superseded.
func (m Membership) Enrolled(key policy.Bytes32, p policy.Policy, signed policy.Signed, keyFile string) Membership {
	next := Membership{Key: key, Origin: p.Key.Fingerprint, Policy: p, Signed: signed}
	if old, err := config.ReadKey(keyFile); err == nil {
		next.KeyFile = policy.Fingerprint(old)
	}
	return m.succeededBy(next)
}

// Merged returns the membership after a verified policy, and the key that it names.
func (m Membership) Merged(key policy.Bytes32, p policy.Policy, signed policy.Signed) Membership {
	old := m.Policy
	if m.Policy = p; old.Exists() {
		m.Policy = policy.Merge(old, p)
	}
	// An earlier release signs the same version again without the blocks. That copy is not the one to pass on.
	later := cmp.Or(cmp.Compare(p.Version, old.Version), cmp.Compare(min(len(p.Blocks.Words), 1), min(len(old.Blocks.Words), 1))) >= 0
	if m.Policy.Key == p.Key && (p.Key != old.Key || later) {
		m.Key, m.Signed = key, signed
	}
	return m
}

func (m Membership) succeededBy(next Membership) Membership {
	if m.Policy.Exists() {
		next.former = &m
	}
	return next
}

// Save stores the membership. One that it displaces may hold the only copy of a
// rotated key, and is kept beside it.
func (m *Membership) Save(stateDir string) error {
	if m.former != nil {
		if err := store.Save(filepath.Join(stateDir, "membership.former.json"), m.former); err != nil {
			return err
		}
		m.former = nil
	}
	stored := *m
	if !m.Policy.Exists() {
		stored.Key = policy.Bytes32{}
	}
	return store.Save(Path(stateDir), stored)
}
