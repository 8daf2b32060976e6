package policy

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"math/rand/v2"
	"slices"
	"testing"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

type gateway struct {
	Signer
	private ed25519.PrivateKey
}

func newGateway(n byte) gateway {
	private := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{n}, ed25519.SeedSize))
	return gateway{Signer{Key: Bytes32{n}, Signing: Bytes32(private.Public().(ed25519.PublicKey))}, private}
}

func (g gateway) sign(p Policy) Signed { return p.Sign(g.ID(), g.private) }

// arbitrary draws from few values, so that ties are common.
func arbitrary(r *rand.Rand) Policy {
	few := func() byte { return byte(r.IntN(3)) }
	p := Policy{
		Version: uint64(few()), Settings: Settings{uint64(few()), []byte{few()}},
		Key: Epoch{uint64(few()), int(few()), Bytes32{few()}},
	}
	for range few() {
		p.Revoked = append(p.Revoked, addr.NodeID(few()))
		p.Signers = append(p.Signers, Signer{Bytes32{few()}, Bytes32{few()}, string('a' + few())})
		word := Block{MAC: addr.MAC{few()}, Version: uint64(few()), Lifted: few() == 0, Name: string('a' + few())}
		p.Blocks = Blocks{append(p.Blocks.Words, word), uint64(few() / 2)}
	}
	return Merge(p, p)
}

func TestMergeGivesOneResultInAnyOrder(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		a, b, c := arbitrary(r), arbitrary(r), arbitrary(r)
		all := Merge(Merge(a, b), c)
		for _, other := range []Policy{Merge(a, Merge(b, c)), Merge(Merge(c, a), b), Merge(all, a)} {
			if other.Digest() != all.Digest() {
				t.Fatalf("%+v, %+v and %+v merge to both %+v and %+v", a, b, c, all, other)
			}
		}
		if slices.ContainsFunc(slices.Concat(a.Revoked, b.Revoked, c.Revoked), func(id addr.NodeID) bool { return !all.Revokes(id) }) {
			t.Fatalf("%+v has lost a revocation", all)
		}
	}
}

// Gateways revoke, rotate and merge at random. Each key is known to every node
// that its maker had not revoked.
func TestKeyThatARevokedNodeMayKnowIsExposed(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	for range 200 {
		var gateways [3]Policy
		keptFrom := map[Bytes32][]addr.NodeID{}
		for step := range 30 {
			p := &gateways[r.IntN(len(gateways))]
			switch r.IntN(4) {
			case 0:
				*p = Merge(*p, Policy{Revoked: []addr.NodeID{addr.NodeID(r.IntN(8))}})
				fallthrough
			case 1:
				*p = p.Rotated(Bytes32{byte(step), 1})
				keptFrom[p.Key.Fingerprint] = p.Revoked
			default:
				*p = Merge(*p, gateways[r.IntN(len(gateways))])
			}
			if known := !slices.Equal(p.Revoked, keptFrom[p.Key.Fingerprint]); p.Exposed() != known {
				t.Fatalf("Exposed is %v with %v revoked, and a key kept from %v", p.Exposed(), p.Revoked, keptFrom[p.Key.Fingerprint])
			}
		}
	}
}

func TestOnlyATrustedSignerIsBelieved(t *testing.T) {
	good, revoked, outsider := newGateway(1), newGateway(2), newGateway(3)
	current := Policy{Version: 1, Signers: []Signer{good.Signer, revoked.Signer}, Revoked: []addr.NodeID{revoked.ID()}}
	next := Policy{Version: 2, Signers: []Signer{good.Signer, revoked.Signer, outsider.Signer}}
	altered := good.sign(next)
	altered.Body = wire.Encode(Policy{Version: 3})
	for _, test := range []struct {
		name    string
		current Policy
		signed  Signed
		ok      bool
	}{
		{"signer", current, good.sign(next), true},
		{"revoked signer", current, revoked.sign(next), false},
		{"signer by its own word", current, outsider.sign(next), false},
		{"another's name", current, next.Sign(good.ID(), outsider.private), false},
		{"altered", current, altered, false},
		{"no version", current, good.sign(Policy{}), false},
		{"first policy", Policy{}, outsider.sign(next), true},
		{"first policy that does not list its signer", Policy{}, outsider.sign(current), false},
	} {
		if _, err := test.signed.Verify(test.current); (err == nil) != test.ok {
			t.Errorf("%s: got %v", test.name, err)
		}
	}
}

func TestProofServesOneNodeAndOneKey(t *testing.T) {
	if proof := Prove(Bytes32{1}, 1); proof == Prove(Bytes32{1}, 2) || proof == Prove(Bytes32{2}, 1) {
		t.Error("a proof can be reused")
	}
}

func FuzzSigned(f *testing.F) {
	g := newGateway(1)
	current := Policy{Version: 1, Signers: []Signer{g.Signer}, Settings: Settings{1, []byte("a: b")}}
	f.Add(wire.Encode(g.sign(current)))
	f.Add(wire.Encode(Signed{Body: []byte{0xa0}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		signed, _ := wire.Decode[Signed](data)
		_, _ = signed.Verify(Policy{})
		p, err := signed.Verify(current)
		if err != nil {
			return
		}
		// What is stored must come back with the same digest, or a restart would fetch it again.
		var stored Policy
		text, _ := json.Marshal(p)
		if err := json.Unmarshal(text, &stored); err != nil || stored.Digest() != current.Digest() {
			t.Errorf("accepted %s, which was never signed (%v)", text, err)
		}
	})
}
