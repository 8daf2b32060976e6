package ndp

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"smesh/shared/addr"
)

// The lab's suite "clients6" shows that Linux and dhcpcd accept what is written here.

var (
	client = netip.MustParseAddr("fe80::c")
	router = addr.MAC{2, 5: 1}
)

func TestParseDiscardsWhatTheRFCSays(t *testing.T) {
	sound := Probe(client, addr.Router, router)
	if m, err := Parse(append(slices.Clone(sound), 0, 0)); err != nil || m.Type != NeighbourSolicitation || m.Src != client || m.Target != addr.Router {
		t.Fatalf("a padded solicitation gave %+v, %v", m, err)
	}
	changed := func(at int, to byte) []byte { return slices.Replace(slices.Clone(sound), at, at+1, to) }
	for name, packet := range map[string][]byte{
		"cut short":        sound[:len(sound)-1],
		"routed":           changed(7, 254),
		"wrong checksum":   changed(len(sound)-1, 9),
		"with no target":   build(client, addr.Router, NeighbourSolicitation, make([]byte, 4)),
		"multicast source": Probe(netip.IPv6LinkLocalAllNodes(), addr.Router, router),
	} {
		if _, err := Parse(packet); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Probe(client, addr.Router, router))
	f.Add(build(client, addr.Router, EchoRequest, []byte("an odd length")))
	f.Fuzz(func(t *testing.T, packet []byte) {
		m, err := Parse(packet)
		if err != nil {
			return
		}
		if answer := m.Answer(router); checksum(answer) != 0 || m.Type == EchoRequest && !bytes.HasSuffix(answer, m.body) {
			t.Errorf("%x is answered with %x", packet, answer)
		}
	})
}
