package dhcp

import (
	"errors"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"smesh/agent/lease"
	"smesh/agent/udp"
	"smesh/shared/addr"
)

var (
	server = Server{ID: netip.MustParseAddr("10.0.0.1"), LeaseTime: time.Hour}
	mac    = addr.MAC{2, 0, 0, 0, 0, 1}
	leased = netip.MustParseAddr("10.1.2.9")
)

func request(tb testing.TB, kind dhcpv4.MessageType, modifiers ...dhcpv4.Modifier) []byte {
	tb.Helper()
	p, err := dhcpv4.New(append([]dhcpv4.Modifier{dhcpv4.WithHwAddr(mac.Hardware()), dhcpv4.WithMessageType(kind)}, modifiers...)...)
	if err != nil {
		tb.Fatal(err)
	}
	packet := udp.Datagram{To: netip.AddrPortFrom(server.ID, dhcpv4.ServerPort), Payload: p.ToBytes()}.Packet()
	return packet
}

type answer struct {
	*dhcpv4.DHCPv4
	mac addr.MAC
	to  netip.Addr
}

func exchange(t *testing.T, packet []byte, a netip.Addr) answer {
	t.Helper()
	m, err := server.Parse(mac, packet)
	if err != nil {
		t.Fatal(err)
	}
	to, reply := server.Reply(m, a)
	d, _ := udp.Parse(reply)
	p, err := dhcpv4.FromBytes(d.Payload)
	if err != nil {
		t.Fatal(err)
	}
	return answer{p, to, netip.AddrFrom4([4]byte(reply[16:]))}
}

func TestOfferFollowsTableI(t *testing.T) {
	const ipv6Only = dhcpv4.GenericOptionCode(108) // would make a phone give up IPv4
	got := exchange(t, request(t, dhcpv4.MessageTypeDiscover, dhcpv4.WithRequestedOptions(ipv6Only)), leased)
	if got.MessageType() != dhcpv4.MessageTypeOffer || address(got.YourIPAddr) != leased || got.Options.Has(ipv6Only) ||
		net.IP(got.SubnetMask()).String() != "255.255.255.248" || got.Router()[0].String() != "10.1.2.10" ||
		len(got.DNS()) != 2 || !got.DNS()[0].Equal(got.Router()[0]) || address(got.DNS()[1]) != server.ID || got.IPAddressLeaseTime(0) != time.Hour {
		t.Error(got.Summary())
	}
}

func TestBroadcastFlagIsHonouredBothWays(t *testing.T) {
	if got := exchange(t, request(t, dhcpv4.MessageTypeDiscover), leased); got.mac != mac || got.to != leased {
		t.Errorf("without the flag it went to %s, %s", got.mac, got.to)
	}
	if got := exchange(t, request(t, dhcpv4.MessageTypeDiscover, dhcpv4.WithBroadcast(true)), leased); got.mac != addr.Broadcast || !got.IsBroadcast() {
		t.Errorf("with the flag it went to %s, %s", got.mac, got.to)
	}
}

func TestRapidCommitIsAcknowledgedAtOnce(t *testing.T) {
	got := exchange(t, request(t, dhcpv4.MessageTypeDiscover, dhcpv4.WithGeneric(dhcpv4.OptionRapidCommit, nil)), leased)
	if got.MessageType() != dhcpv4.MessageTypeAck || !got.Options.Has(dhcpv4.OptionRapidCommit) {
		t.Error(got.Summary())
	}
}

func TestRefusalIsABroadcastWithNoLease(t *testing.T) {
	got := exchange(t, request(t, dhcpv4.MessageTypeRequest, dhcpv4.WithClientIP(net.IP{192, 168, 1, 5})), netip.Addr{})
	if got.MessageType() != dhcpv4.MessageTypeNak || got.mac != addr.Broadcast || got.Options.Has(dhcpv4.OptionRouter) {
		t.Error(got.Summary())
	}
}

func TestInformGetsOptionsAndNoLease(t *testing.T) {
	got := exchange(t, request(t, dhcpv4.MessageTypeInform, dhcpv4.WithClientIP(leased.AsSlice())), leased)
	if got.MessageType() != dhcpv4.MessageTypeAck || len(got.DNS()) != 2 || got.Options.Has(dhcpv4.OptionIPAddressLeaseTime) {
		t.Error(got.Summary())
	}
}

func TestClientIsItsMACWhateverItsIdentifier(t *testing.T) {
	packet := request(t, dhcpv4.MessageTypeRequest, dhcpv4.WithClientIP(leased.AsSlice()), dhcpv4.WithGeneric(dhcpv4.OptionClientIdentifier, []byte("duid")))
	if m, err := server.Parse(mac, packet); err != nil || m.Request.MAC != mac || m.Request.Kind != lease.Confirm || m.Request.Address != leased {
		t.Errorf("got %+v, %v", m.Request, err)
	}
	if id := exchange(t, packet, leased).Options.Get(dhcpv4.OptionClientIdentifier); string(id) != "duid" {
		t.Errorf("the identifier came back as %q", id)
	}
}

func TestWhatGetsNoAnswer(t *testing.T) {
	for name, test := range map[string]struct {
		packet []byte
		want   error
	}{
		"cut short":         {request(t, dhcpv4.MessageTypeDiscover)[:100], ErrMalformed},
		"a server's":        {request(t, dhcpv4.MessageTypeOffer), ErrMalformed},
		"for no address":    {request(t, dhcpv4.MessageTypeRequest), ErrMalformed},
		"for a group's MAC": {request(t, dhcpv4.MessageTypeDiscover, dhcpv4.WithHwAddr(net.HardwareAddr{3, 0, 0, 0, 0, 2})), ErrMalformed},
		"relayed":           {request(t, dhcpv4.MessageTypeDiscover, dhcpv4.WithGatewayIP(net.IP{10, 1, 1, 1})), ErrNotForUs},
		"for a rival":       {request(t, dhcpv4.MessageTypeRequest, dhcpv4.WithOption(dhcpv4.OptServerIdentifier(net.IP{192, 168, 1, 1}))), ErrNotForUs},
	} {
		if _, err := server.Parse(mac, test.packet); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(request(f, dhcpv4.MessageTypeDiscover, dhcpv4.WithOption(dhcpv4.OptHostName("\xff<b>"+strings.Repeat("é", 200)))))
	f.Add(request(f, dhcpv4.MessageTypeRelease, dhcpv4.WithClientIP(leased.AsSlice())))
	f.Add([]byte{0x4f})
	f.Fuzz(func(t *testing.T, packet []byte) {
		m, err := server.Parse(mac, packet)
		if err != nil {
			return
		}
		if name := m.Request.Name; len(name) > maxName || !utf8.ValidString(name) {
			t.Errorf("the name is %q", name)
		}
		if _, reply := server.Reply(m, leased); len(reply) > 1500 {
			t.Errorf("a reply of %d bytes", len(reply))
		}
	})
}
