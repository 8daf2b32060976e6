package wired

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"smesh/shared/addr"
	"smesh/shared/wire"
	"smesh/shared/wire/seal"
)

// A peer handshake that is refused must not get as far as the devices, so none are needed.
func TestOnlyAFreshPeerHandshakeUnderTheMeshKeyAdmits(t *testing.T) {
	keys := seal.NewKeyring(seal.Key{1})
	// The socket is closed: answers go nowhere.
	l := &Links{self: 1, keys: keys, sealer: seal.New(keys), socket: &net.UDPConn{}, limit: rate.NewLimiter(0, 2)}
	l.mesh.Store(&mesh{banned: map[addr.NodeID]bool{3: true}})
	target := netip.MustParseAddrPort("198.51.100.1:4797")
	sealed := func(keys *seal.Keyring, to wire.Session, k peerHandshake) datagram {
		return datagram{target, seal.New(keys).Seal(to, handshakeContext, wire.Encode(k))}
	}
	response, revoked := peerHandshake{Step: stepResponse, From: 2, Target: target}, sealed(keys, l.sealer.Session(), peerHandshake{Step: stepResponse, From: 3, Target: target})
	first := sealed(keys, seal.Anyone, peerHandshake{Step: stepHello, From: 2, Target: target})
	for _, c := range []struct {
		name string
		datagram
		want error
	}{
		{"another key", sealed(seal.NewKeyring(seal.Key{2}), l.sealer.Session(), response), seal.ErrOtherKey},
		{"bound to no session", sealed(keys, seal.Anyone, response), errMalformed},
		{"bound to an earlier run", sealed(keys, l.sealer.Session()^1, response), seal.ErrStale},
		{"revoked", revoked, errBanned},
		{"replayed", revoked, seal.ErrReplayed},
		{"a first step", first, nil},
		{"too many first steps", first, errTooFast},
	} {
		if err := l.take(c.datagram); !errors.Is(err, c.want) || len(l.peers) > 0 {
			t.Errorf("%s: got %v and %d peers, want %v", c.name, err, len(l.peers), c.want)
		}
	}
}

func TestNewcomersAreRefusedAtTheLimits(t *testing.T) {
	l := &Links{peers: map[addr.NodeID]*peer{}, unsealedLimit: rate.NewLimiter(0, 0)}
	for id := range addr.NodeID(MaxPeers) {
		l.addPeer(Peer{ID: id + 1})
	}
	if err := l.admit(MaxPeers+1, wire.PublicKey{1}); !errors.Is(err, errTooManyPeers) {
		t.Errorf("one peer too many: %v", err)
	}
	if err := l.admit(1, wire.PublicKey{}); err != nil || len(l.peers) != MaxPeers {
		t.Errorf("a known peer: %v, and %d peers", err, len(l.peers))
	}
	if err := l.takeUnsealed(datagram{}); !errors.Is(err, errTooFast) {
		t.Errorf("one unsealed datagram too many: %v", err)
	}
}

func TestLinkMTU(t *testing.T) {
	for uplink, want := range map[int]int{9000: 1350, 1500: 1350, 1492: 1350, 1450: 1320, 1280: 1280} {
		if got := linkMTU(uplink - tunnelOverhead); got != want {
			t.Errorf("an uplink of %d gives %d, want %d", uplink, got, want)
		}
	}
}

func FuzzDecodePeerHandshake(f *testing.F) {
	f.Add(wire.Encode(peerHandshake{stepChallenge, 2, wire.PublicKey{1}, netip.MustParseAddrPort("198.51.100.1:4797"), time.Second, hasKeys, time.Second}))
	f.Add(wire.Encode(peerHandshake{Step: stepResponse}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if k, err := decodePeerHandshake(data); err == nil {
			if again, err := decodePeerHandshake(wire.Encode(k)); err != nil || again != k {
				t.Errorf("%v became %v (%v)", k, again, err)
			}
		}
	})
}
