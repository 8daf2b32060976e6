package packet

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"smesh/gateway/owner"
)

var flow = owner.Flow{
	Client: netip.MustParseAddr("10.9.0.1"), Remote: netip.MustParseAddr("203.0.113.9"),
	Protocol: owner.TCP, ClientPort: 40000, RemotePort: 443,
}

// segment returns a client's TCP packet with sequence number 1000 and ACK 2000.
func segment(flags byte, payload []byte) []byte {
	reverse := owner.Flow{Client: flow.Remote, Remote: flow.Client, ClientPort: flow.RemotePort, RemotePort: flow.ClientPort}
	return finish(append(toClient(reverse, flags, 1000, 2000), payload...), atTCPSum)
}

func with(ip []byte, at int, value ...byte) []byte {
	ip = slices.Clone(ip)
	copy(ip[at:], value)
	return ip
}

func checksummed(ip []byte) bool {
	h := headerOf(ip)
	return (h.source.Is6() || sum(0, ip[:h.size]) == 0xffff) && sum(uint32(pseudoSum(ip)), ip[h.size:]) == 0xffff
}

func parse(t *testing.T, ip []byte) owner.Packet {
	t.Helper()
	p, err := Parse(ip)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestSumOfAKnownHeader(t *testing.T) {
	// The example of RFC 1071, section 3.
	if got := sum(0, []byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7}); got != 0xddf2 {
		t.Errorf("got %#x", got)
	}
}

func TestKinds(t *testing.T) {
	for flags, want := range map[byte]owner.Kind{syn: owner.Opening, syn | ack: owner.MidStream, ack: owner.MidStream, rst | ack: owner.Reset} {
		if p := parse(t, segment(flags, nil)); p.Kind != want || p.Flow != flow {
			t.Errorf("flags %#x: got %v of kind %d", flags, p.Flow, p.Kind)
		}
	}
	ping := with(with(segment(0, nil), atProtocol, 1), ipHeader, 8, 0, 0, 0, 0, 77)
	if f := parse(t, ping).Flow; f.ClientPort != 77 || f.RemotePort != 0 {
		t.Errorf("a ping is %v", f)
	}
	if f := parse(t, with(segment(0, nil), atProtocol, 47)).Flow; f.ClientPort != 0 || f.RemotePort != 0 {
		t.Errorf("GRE is %v", f)
	}
	if _, err := Parse(with(ping, ipHeader, 3)); !errors.Is(err, ErrNoFlow) {
		t.Errorf("an ICMP error gives %v", err)
	}
}

func TestRefusalHasTheNumbersThatTheClientExpects(t *testing.T) {
	for flags, want := range map[byte][2]uint32{ack: {2000, 0}, fin: {0, 1004}} {
		ip := Refusal(parse(t, segment(flags, []byte("abc"))))
		tcp, back := ip[ipHeader:], parse(t, ip)
		if got := [2]uint32{be.Uint32(tcp[atSeq:]), be.Uint32(tcp[atAck:])}; got != want || back.Kind != owner.Reset || !checksummed(ip) {
			t.Errorf("flags %#x: got %v in %x, want %v", flags, got, ip, want)
		}
		if back.Flow.Remote != flow.Client || back.Flow.RemotePort != flow.ClientPort {
			t.Errorf("the reset is for %v", back.Flow)
		}
	}
}

func TestRestoreCutsMergedSegments(t *testing.T) {
	payload := bytes.Repeat([]byte("0123456"), 3000)
	merged := segment(ack|fin, payload)
	be.PutUint16(merged[ipHeader+atTCPSum:], pseudoSum(merged))
	var got []byte
	segments := Restore(parse(t, merged))
	for i, ip := range segments {
		tcp := ip[ipHeader:]
		if len(ip) > segmentSize || !checksummed(ip) || int(be.Uint32(tcp[atSeq:])) != 1000+len(got) || (tcp[atFlags]&fin != 0) != (i == len(segments)-1) {
			t.Fatalf("segment %d is wrong: %x", i, ip[:ipHeader+tcpHeader])
		}
		got = append(got, tcp[tcpHeader:]...)
	}
	if !bytes.Equal(got, payload) {
		t.Error("the payload changed")
	}
}

func TestRestoreCompletesChecksumsButHidesNoDamage(t *testing.T) {
	partial := segment(ack, []byte("abc"))
	be.PutUint16(partial[ipHeader+atTCPSum:], pseudoSum(partial))
	if !checksummed(Restore(parse(t, partial))[0]) {
		t.Error("an incomplete checksum stayed so")
	}
	for _, size := range []int{10, 1400} {
		damaged := with(segment(ack, make([]byte, size)), ipHeader+tcpHeader, 1)
		if slices.ContainsFunc(Restore(parse(t, damaged)), checksummed) {
			t.Errorf("damage to %d bytes was covered up", size)
		}
	}
}

func TestAnErrorNamesTheFlowThatItQuotes(t *testing.T) {
	f := owner.Flow{Client: netip.MustParseAddr("10.9.0.1"), Remote: netip.MustParseAddr("203.0.113.9"), Protocol: owner.TCP, ClientPort: 40000, RemotePort: 443}
	message := func(from netip.Addr, kind byte, quoted int) []byte {
		ip := slices.Concat([]byte{0x45, 0, 0, byte(28 + quoted), 0, 0, 0, 0, 64, 1, 0, 0}, from.AsSlice(), f.Remote.AsSlice())
		return slices.Concat(ip, []byte{kind, 7: 0}, ACKProbe(f)[:quoted])
	}
	if got, ok := Quoted(message(f.Client, 3, 28), netip.Prefix{}); !ok || got != f {
		t.Errorf("got %v, %v", got, ok)
	}
	for name, data := range map[string][]byte{
		"another client's flow": message(f.Client.Next(), 3, 28), "a redirect": message(f.Client, 5, 28),
		"no ports": message(f.Client, 3, 22), "no header": message(f.Client, 3, 4),
	} {
		if got, ok := Quoted(data, netip.Prefix{}); ok {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	plain := segment(ack, []byte("abc"))
	for _, seed := range [][]byte{
		plain, plain[:30], segment(syn, make([]byte, 3000)), with(plain, 0, 0x4f), with(plain, ipHeader+atOffset, 0xf0),
		with(plain, atProtocol, 17), with(plain, atProtocol, 1), with(plain, atFragment, 0x20),
		First(flow6), with(First(flow6), atNext, options), with(First(flow6), atNext, fragment),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := Parse(slices.Clone(data))
		if err != nil {
			return
		}
		if p.Kind == owner.MidStream && !checksummed(Refusal(p)) {
			t.Error("the reset has a wrong checksum")
		}
		for _, ip := range Restore(p) {
			if h := headerOf(ip); !h.whole {
				continue
			}
			if got := parse(t, ip).Flow; got != p.Flow {
				t.Errorf("%v became %v", p.Flow, got)
			}
		}
	})
}
