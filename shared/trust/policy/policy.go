// Package policy is the document by which gateways govern a mesh: its settings,
// who may sign, who is revoked or blocked, and which mesh key is current.
//
// Policies are merged, never replaced. The merge is commutative, associative and
// idempotent, so gateways that write at the same time, or on two sides of a
// partition, converge without losing a revocation.
package policy

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/sorted"
	"smesh/shared/wire"
	"smesh/shared/wire/seal"
)

// The bounds on what one gateway may put in a policy.
const (
	MaxSettings = 128 << 10
	MaxSigners  = 256
	MaxRevoked  = 2048
)

// Policy is treated as immutable, slices included.
type Policy struct {
	// Version rises with each edit. Until the first it is zero, and Signers then
	// holds the gateways that have been seen.
	Version  uint64        `cbor:"1,keyasint" json:"version"`
	Settings Settings      `cbor:"2,keyasint" json:"settings"`
	Signers  []Signer      `cbor:"3,keyasint,omitempty" json:"signers"`
	Revoked  []addr.NodeID `cbor:"4,keyasint,omitempty" json:"revoked"`
	Key      Epoch         `cbor:"5,keyasint" json:"key"`
	// FirstKey is the fingerprint of the key that the first rotation replaced. It names the mesh.
	FirstKey Bytes32 `cbor:"22,keyasint,omitzero" json:"first_key,omitzero"`
	Blocks   Blocks  `cbor:"31,keyasint,omitzero" json:"blocks,omitzero"`
}

// Settings are the mesh-wide settings, as the operator wrote them.
type Settings struct {
	// Version is that of the policy which brought them.
	Version uint64 `cbor:"1,keyasint" json:"version"`
	Text    []byte `cbor:"2,keyasint,omitempty" json:"text"`
}

// Signer is a gateway that may change the policy and hand out the mesh key.
type Signer struct {
	// Key is its Curve25519 key, and Signing its Ed25519 key.
	Key     Bytes32 `cbor:"1,keyasint" json:"key"`
	Signing Bytes32 `cbor:"2,keyasint" json:"signing"`
	Name    string  `cbor:"3,keyasint" json:"name"`
}

// ID returns the signer's node ID.
func (s Signer) ID() addr.NodeID { return addr.IDOf(s.Key[:]) }

// Epoch names a mesh key.
type Epoch struct {
	Number uint64 `cbor:"1,keyasint" json:"number"`
	// Excludes is how many nodes stood revoked when the key was drawn.
	Excludes    int     `cbor:"2,keyasint" json:"excludes"`
	Fingerprint Bytes32 `cbor:"3,keyasint" json:"fingerprint"`
}

// Exists reports whether a gateway has written a policy yet.
func (p Policy) Exists() bool { return p.Version > 0 }

// Revokes reports whether a node is revoked.
func (p Policy) Revokes(id addr.NodeID) bool {
	_, found := slices.BinarySearch(p.Revoked, id)
	return found
}

// Trusted returns the signers that are not revoked.
func (p Policy) Trusted() []Signer {
	return slices.DeleteFunc(slices.Clone(p.Signers), func(s Signer) bool { return p.Revokes(s.ID()) })
}

// Signer finds one of the trusted signers.
func (p Policy) Signer(id addr.NodeID) (Signer, bool) {
	at := slices.IndexFunc(p.Signers, func(s Signer) bool { return s.ID() == id })
	if at < 0 || p.Revokes(id) {
		return Signer{}, false
	}
	return p.Signers[at], true
}

// Exposed reports that a revoked node may know the key, which is so after a
// revocation and also after a merge with one that the key's maker had not seen.
func (p Policy) Exposed() bool { return len(p.Revoked) > p.Key.Excludes }

// Rotated returns the policy with a new key, which no revoked node may be given.
func (p Policy) Rotated(key Bytes32) Policy {
	p.FirstKey = cmp.Or(p.FirstKey, p.Key.Fingerprint)
	p.Key = Epoch{Number: p.Key.Number + 1, Excludes: len(p.Revoked), Fingerprint: Fingerprint(key)}
	return p
}

// Merge returns the least policy that holds all of both, with its lists in order.
func Merge(a, b Policy) Policy {
	m := Policy{Version: max(a.Version, b.Version), Settings: a.Settings, Key: a.Key}
	if cmp.Or(cmp.Compare(b.Settings.Version, a.Settings.Version), bytes.Compare(b.Settings.Text, a.Settings.Text)) > 0 {
		m.Settings = b.Settings
	}
	if cmp.Or(cmp.Compare(b.Key.Number, a.Key.Number), cmp.Compare(b.Key.Excludes, a.Key.Excludes), b.Key.Fingerprint.compare(a.Key.Fingerprint)) > 0 {
		m.Key = b.Key
	}
	m.FirstKey = slices.MaxFunc([]Bytes32{a.FirstKey, b.FirstKey}, Bytes32.compare)
	m.Blocks = mergeBlocks(a.Blocks, b.Blocks)
	m.Revoked = slices.Concat(a.Revoked, b.Revoked)
	slices.Sort(m.Revoked)
	m.Revoked = slices.Compact(m.Revoked)

	m.Signers = slices.Concat(a.Signers, b.Signers)
	sorted.InPlace(m.Signers, func(x, y Signer) int {
		return cmp.Or(x.Key.compare(y.Key), x.Signing.compare(y.Signing), cmp.Compare(x.Name, y.Name))
	})
	m.Signers = slices.CompactFunc(m.Signers, func(x, y Signer) bool { return x.Key == y.Key })
	return m
}

const signingContext = "smesh policy 1\x00"

// Signed is a policy as it travels.
type Signed struct {
	Body      []byte      `cbor:"1,keyasint" json:"body"`
	Signer    addr.NodeID `cbor:"2,keyasint" json:"signer"`
	Signature []byte      `cbor:"3,keyasint" json:"signature"`
}

// Digest tells policies apart, whoever has signed them.
func (p Policy) Digest() Bytes32 { return sha256.Sum256(wire.Encode(p)) }

// Digest is that of the policy inside, with any fields that only a later release knows.
func (s Signed) Digest() Bytes32 { return sha256.Sum256(s.Body) }

// Sign signs the policy as the given gateway.
func (p Policy) Sign(id addr.NodeID, key ed25519.PrivateKey) Signed {
	body := wire.Encode(p)
	return Signed{Body: body, Signer: id, Signature: ed25519.Sign(key, append([]byte(signingContext), body...))}
}

// Verify returns the policy if a signer of the current one has signed it. With
// no current policy, it may vouch for itself.
func (s Signed) Verify(current Policy) (Policy, error) {
	p, err := wire.Decode[Policy](s.Body)
	if err != nil {
		return Policy{}, fmt.Errorf("the policy is malformed: %w", err)
	}
	if p = Merge(p, p); !current.Exists() {
		current = p
	}
	signer, trusted := current.Signer(s.Signer)
	switch {
	case !p.Exists():
		return Policy{}, errors.New("the policy has no version")
	case !trusted:
		return Policy{}, fmt.Errorf("the policy is signed by %s, which is not trusted to", s.Signer)
	case !ed25519.Verify(signer.Signing[:], append([]byte(signingContext), s.Body...), s.Signature):
		return Policy{}, errors.New("the policy's signature is false")
	}
	return p, nil
}

// Bytes32 is a key or a hash. In JSON it is base64.
type Bytes32 [32]byte

// MarshalText writes base64, as in a key file.
func (b Bytes32) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, b[:]), nil
}

// UnmarshalText reads what MarshalText wrote.
func (b *Bytes32) UnmarshalText(text []byte) error {
	raw, err := base64.StdEncoding.AppendDecode(nil, text)
	if err != nil || len(raw) != len(b) {
		return errors.New("a key is not 32 bytes in base64")
	}
	*b = Bytes32(raw)
	return nil
}

func (b Bytes32) compare(other Bytes32) int { return bytes.Compare(b[:], other[:]) }

// Fingerprint names a mesh key without giving it away.
func Fingerprint(key Bytes32) Bytes32 { return seal.Derive(key, "fingerprint") }

// Proof shows that a node has held a mesh key. It is of no use to any other node.
type Proof [16]byte

// Prove returns a node's proof of a key.
func Prove(key Bytes32, id addr.NodeID) Proof {
	derived := seal.Derive(key, "held by "+id.String())
	return Proof(derived[:len(Proof{})])
}

// Notice is what each node floods, in wire.Record.Policy.
type Notice struct {
	// Proof is of the newest key that the node holds.
	Proof Proof `cbor:"1,keyasint"`
	// Offer is set once the node has a policy.
	Offer *Offer `cbor:"2,keyasint,omitempty"`
	// Overrides are the keys of the mesh-wide settings that its own file or environment sets.
	Overrides []string `cbor:"3,keyasint,omitempty"`
	// Tunes says that it sets its backbone radio up by the settings.
	Tunes bool `cbor:"27,keyasint,omitempty"`
}

// Offer says which signed policy a node can hand out.
type Offer struct {
	Version uint64  `cbor:"1,keyasint"`
	Digest  Bytes32 `cbor:"2,keyasint"`
	// Key repeats the node's own, for those that ignore its node record because
	// they have yet to learn the mesh's prefix.
	Key Bytes32 `cbor:"3,keyasint"`
}
