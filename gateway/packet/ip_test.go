package packet

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"smesh/gateway/owner"
)

var flow6 = owner.Flow{
	Client: netip.MustParseAddr("fd00:1:2:3::abc"), Remote: netip.MustParseAddr("2001:db8::9"),
	Protocol: owner.TCP, ClientPort: 40000, RemotePort: 443,
}

func TestFirstPacketsParseBackInBothFamilies(t *testing.T) {
	for _, f := range []owner.Flow{flow, flow6} {
		for _, f.Protocol = range []owner.Protocol{owner.TCP, owner.UDP, owner.ICMPOf(f.Family())} {
			if f.IsPing() {
				f.RemotePort = 0
			}
			if ip := First(f); parse(t, ip).Flow != f || !checksummed(ip) {
				t.Errorf("%v gave %x", f, ip)
			}
		}
	}
}

func TestExtensionHeadersAreSkipped(t *testing.T) {
	plain := First(flow6)
	ip := setLength(with(slices.Insert(plain, ip6Header, byte(owner.TCP), 0, 1, 4, 0, 0, 0, 0), atNext, options))
	if got := parse(t, ip).Flow; got != flow6 {
		t.Errorf("got %v", got)
	}
	for name, bad := range map[string][]byte{"a fragment": with(ip, atNext, fragment), "an overlong extension": with(ip, ip6Header+1, 9)} {
		if p, err := Parse(bad); err == nil {
			t.Errorf("%s is %v", name, p.Flow)
		}
	}
}

func TestAReassembledDatagramIsFragmentedAgain(t *testing.T) {
	f := flow6
	f.Protocol = owner.UDP
	whole := finish(append(First(f), bytes.Repeat([]byte("0123456"), 500)...), atUDPSum)
	var got []byte
	fragments := Restore(parse(t, slices.Clone(whole)))
	for i, ip := range fragments {
		place := int(be.Uint16(ip[ip6Header+2:]))
		if len(ip) > leastMTU || place&^7 != len(got) || (place&1 == 0) != (i == len(fragments)-1) {
			t.Fatalf("fragment %d is wrong: %x", i, ip[:ip6Header+extensionUnit])
		}
		got = append(got, ip[ip6Header+extensionUnit:]...)
	}
	if !bytes.Equal(got, whole[ip6Header:]) {
		t.Error("the datagram changed")
	}
}

func TestPacketTooBigComesFromTheClientOrANode(t *testing.T) {
	nodes := netip.MustParsePrefix("fd00:1:2::/64")
	for from, want := range map[string]bool{"fd00:1:2:3::1": true, "fd00:1:2::a00:105": true, "fd00:1:2:4::1": false} {
		ip := finish(wrap(netip.MustParseAddr(from), flow6.Remote, owner.ICMPv6, append([]byte{2, 7: 0}, ACKProbe(flow6)...)), atICMPSum)
		if got, ok := Quoted(ip, nodes); ok != want || got != flow6 {
			t.Errorf("from %s: got %v, %v", from, got, ok)
		}
	}
}
