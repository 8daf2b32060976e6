// Package dhcp reads clients' DHCP messages and writes the answers, as whole
// IPv4 packets, for a socket that sees frames. Every router speaks as the same
// server, so a client can renew at any of them.
package dhcp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/iana"

	"smesh/agent/lease"
	"smesh/agent/udp"
	"smesh/shared/addr"
)

// maxName bounds a host name, which is flooded with the lease.
const maxName = 63

// Why a packet gets no answer.
var (
	ErrMalformed = errors.New("malformed")
	ErrNotForUs  = errors.New("relayed, or for another server")
)

// Server holds what goes into every answer.
type Server struct {
	ID        netip.Addr
	DNS       []netip.Addr
	Domain    string
	LeaseTime time.Duration
	// Heartbeat, if set, is how often clients are to renew by broadcast.
	Heartbeat time.Duration
	// OlderRouters says that some router answers DNS only at ID, which then comes first.
	OlderRouters bool
}

// Message is a client's message.
type Message struct {
	// Request lacks Direct and Answer.
	Request lease.Request
	// Inform says that the client has an address and wants only the options.
	Inform bool
	packet *dhcpv4.DHCPv4
}

// Parse reads an IPv4 packet from a frame with the given source. The hardware
// address and the client identifier only tell apart the devices of that station.
func (s Server) Parse(from addr.MAC, packet []byte) (Message, error) {
	d, ok := udp.Parse(packet)
	if !ok || d.To.Port() != dhcpv4.ServerPort {
		return Message{}, ErrMalformed
	}
	p, err := dhcpv4.FromBytes(d.Payload)
	if err != nil || p.OpCode != dhcpv4.OpcodeBootRequest || p.HWType != iana.HWTypeEthernet {
		return Message{}, ErrMalformed
	}
	hardware, _ := addr.MACFrom(p.ClientHWAddr)
	if !hardware.IsStation() || !from.IsStation() {
		return Message{}, ErrMalformed
	}
	if server := address(p.ServerIdentifier()); address(p.GatewayIPAddr).IsValid() || (server.IsValid() && server != s.ID) {
		return Message{}, ErrNotForUs
	}
	m := Message{packet: p, Request: lease.Request{
		MAC: from, XID: binary.BigEndian.Uint32(p.TransactionID[:]), Address: address(p.RequestedIPAddress()), Name: hostName(p),
	}}
	if has := address(p.ClientIPAddr); !m.Request.Address.IsValid() || p.MessageType() == dhcpv4.MessageTypeRelease {
		m.Request.Address = has
	}
	m.Request.Renewing = address(p.ClientIPAddr).IsValid()
	if m.Request.ID = lease.NoID; hardware != from {
		m.Request.Device = digest(hardware[:])
	}
	if id := p.Options.Get(dhcpv4.OptionClientIdentifier); len(id) > 0 && !bytes.Equal(id[1:], hardware[:]) {
		m.Request.ID = digest(id)
	}
	switch p.MessageType() {
	case dhcpv4.MessageTypeDiscover:
		if p.Options.Has(dhcpv4.OptionRapidCommit) {
			m.Request.Kind = lease.Commit
		}
		return m, nil
	case dhcpv4.MessageTypeRequest:
		m.Request.Kind = lease.Confirm
	case dhcpv4.MessageTypeDecline:
		m.Request.Kind = lease.Decline
	case dhcpv4.MessageTypeRelease:
		m.Request.Kind = lease.Release
	case dhcpv4.MessageTypeInform:
		m.Inform = true
	default:
		return Message{}, ErrMalformed
	}
	if !m.Request.Address.IsValid() {
		return Message{}, ErrMalformed
	}
	return m, nil
}

// digest is never 0 or lease.NoID.
func digest(b []byte) uint32 { return max(crc32.ChecksumIEEE(b), lease.NoID+1) }

// address returns the zero value for an absent or all-zero address.
func address(ip net.IP) netip.Addr {
	if a, ok := netip.AddrFromSlice(ip.To4()); ok && !a.IsUnspecified() {
		return a
	}
	return netip.Addr{}
}

func hostName(p *dhcpv4.DHCPv4) string {
	name := strings.TrimRight(p.HostName(), "\x00")
	return strings.ToValidUTF8(name[:min(len(name), maxName)], "?")
}

// Reply returns the answer to a message, and the MAC to send it to: an offer or
// an acknowledgement of a, or a refusal if a is the zero value.
func (s Server) Reply(m Message, a netip.Addr) (addr.MAC, []byte) {
	request := m.packet
	p := &dhcpv4.DHCPv4{
		OpCode: dhcpv4.OpcodeBootReply, HWType: iana.HWTypeEthernet, TransactionID: request.TransactionID,
		Flags: request.Flags, ClientHWAddr: request.ClientHWAddr, Options: dhcpv4.Options{},
	}
	p.UpdateOption(dhcpv4.OptServerIdentifier(s.ID.AsSlice()))
	if id := request.Options.Get(dhcpv4.OptionClientIdentifier); id != nil { // RFC 6842
		p.UpdateOption(dhcpv4.OptClientIdentifier(id[:min(len(id), 255)]))
	}
	kind := dhcpv4.MessageTypeAck
	switch {
	case !a.IsValid():
		kind = dhcpv4.MessageTypeNak
	case m.Inform:
		p.ClientIPAddr = request.ClientIPAddr
		s.addDNS(p, a)
	case m.Request.Kind == lease.Discover:
		kind = dhcpv4.MessageTypeOffer
		s.addLease(p, a)
	default:
		p.ClientIPAddr = request.ClientIPAddr
		if s.addLease(p, a); m.Request.Kind == lease.Commit {
			p.UpdateOption(dhcpv4.OptGeneric(dhcpv4.OptionRapidCommit, nil))
		}
	}
	p.UpdateOption(dhcpv4.OptMessageType(kind))

	// RFC 2131, 4.1.
	to, mac := a, m.Request.MAC
	if !a.IsValid() || (request.IsBroadcast() && !address(request.ClientIPAddr).IsValid()) {
		to, mac = netip.AddrFrom4([4]byte{255, 255, 255, 255}), addr.Broadcast
	}
	return mac, udp.Datagram{From: netip.AddrPortFrom(s.ID, dhcpv4.ServerPort), To: netip.AddrPortFrom(to, dhcpv4.ClientPort), Payload: p.ToBytes()}.Packet()
}

// addLease gives no MTU: a client that obeyed it could not take the 1500-byte
// packets that the mesh delivers, and many ignore it.
func (s Server) addLease(p *dhcpv4.DHCPv4, a netip.Addr) {
	p.YourIPAddr = a.AsSlice()
	p.UpdateOption(dhcpv4.OptSubnetMask(net.CIDRMask(addr.BlockBits, 32)))
	p.UpdateOption(dhcpv4.OptRouter(addr.Gateway(a).AsSlice()))
	p.UpdateOption(dhcpv4.OptIPAddressLeaseTime(s.LeaseTime))
	if s.Heartbeat > 0 {
		rebind := max(s.Heartbeat.Round(time.Second), 2*time.Second)
		p.UpdateOption(dhcpv4.OptRenewTimeValue(rebind - time.Second))
		p.UpdateOption(dhcpv4.OptRebindingTimeValue(rebind))
	}
	s.addDNS(p, a)
}

// addDNS names first the client's gateway address, which no VPN's route can take
// from it. Routers of an earlier release answer only at the second.
func (s Server) addDNS(p *dhcpv4.DHCPv4, client netip.Addr) {
	servers := []net.IP{s.ID.AsSlice()}
	if addr.LeadsBlock(client) {
		servers = []net.IP{addr.Gateway(client).AsSlice(), s.ID.AsSlice()}
	}
	if s.OlderRouters {
		slices.Reverse(servers)
	}
	if len(s.DNS) > 0 {
		servers = nil
	}
	for _, a := range s.DNS {
		servers = append(servers, a.AsSlice())
	}
	p.UpdateOption(dhcpv4.OptDNS(servers...))
	if len(s.DNS) == 0 || slices.Contains(s.DNS, s.ID) { // other servers do not know it
		p.UpdateOption(dhcpv4.OptDomainName(s.Domain))
	}
}
