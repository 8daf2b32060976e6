package agent

import (
	"bytes"
	"errors"
	"net/netip"
	"time"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ethernet"

	"smesh/agent/dhcp"
	"smesh/agent/handoff"
	"smesh/agent/ndp"
	"smesh/shared/addr"
	"smesh/shared/wire"
)

// layer2Update starts the LLC XID frame that an access point sends in a
// station's name when it associates.
var layer2Update = []byte{0x00, 0x01, 0xaf}

func (*port) takeLLC(m *handoff.Machine, now time.Time, f frame) {
	if bytes.HasPrefix(f.payload, layer2Update) {
		m.Station(now, handoff.Station{Sign: handoff.Associated, MAC: f.from})
	}
}

// parseARP refuses a packet whose sender is not the frame's.
func parseARP(f frame) (handoff.ARP, bool) {
	var p arp.Packet
	if p.UnmarshalBinary(f.payload) != nil || !p.SenderIP.Is4() || !p.TargetIP.Is4() {
		return handoff.ARP{}, false
	}
	sender, _ := addr.MACFrom(p.SenderHardwareAddr)
	heard := handoff.ARP{From: f.from, Sender: p.SenderIP, Target: p.TargetIP, Reply: p.Operation == arp.OperationReply, Direct: f.to != addr.Broadcast}
	return heard, sender == f.from && (heard.Reply || p.Operation == arp.OperationRequest)
}

func (p *port) takeARP(_ *handoff.Machine, now time.Time, f frame) {
	heard, ok := parseARP(f)
	if heard.Network = p.Network; !ok {
		p.node.Add("access_malformed", 1)
		return
	}
	p.knowing(now, wire.LeaseRequest{Address: heard.Sender}, func(m *handoff.Machine, now time.Time) {
		if m.HearARP(now, heard) {
			p.sendARP(heard.From, arp.OperationReply, p.mac(), heard.Target, heard.From, heard.Sender)
		}
	})
}

func (p *port) sendARP(to addr.MAC, op arp.Operation, senderMAC addr.MAC, sender netip.Addr, targetMAC addr.MAC, target netip.Addr) {
	if packet, err := arp.NewPacket(op, senderMAC.Hardware(), sender, targetMAC.Hardware(), target); err == nil {
		if payload, err := packet.MarshalBinary(); err == nil {
			p.node.Add("arp_sent", 1)
			p.send(to, ethernet.EtherTypeARP, payload)
		}
	}
}

// announce sends the one form of gratuitous ARP that Linux obeys even within
// its locktime: a reply whose target is its sender, in address and in MAC.
func (p *port) announce(to addr.MAC, gateway netip.Addr) {
	if gateway.Is6() {
		p.sendDiscovery(to, ndp.Announcement(p.mac()))
		return
	}
	p.sendARP(to, arp.OperationReply, p.mac(), gateway, p.mac(), gateway)
}

// probe gets a broadcast reply by naming the broadcast address as the sender.
func (p *port) probe(probe handoff.Probe) {
	sender := p.mac()
	if probe.Overheard {
		sender = addr.Broadcast
	}
	if probe.Target.Is6() {
		p.sendDiscovery(probe.To, ndp.Probe(probe.From, probe.Target, sender))
		return
	}
	p.sendARP(probe.To, arp.OperationRequest, sender, probe.From, addr.MAC{}, probe.Target)
}

func (p *port) takeDHCP(_ *handoff.Machine, now time.Time, f frame) {
	m, err := p.server.Parse(f.from, f.payload)
	answer := func(address netip.Addr) {
		p.server.OlderRouters = false
		for peer := range p.view.Reachable() {
			p.server.OlderRouters = p.server.OlderRouters || peer.Mode != wire.NoAccess && !peer.Features.Has(wire.FeatureLinkDNS)
		}
		to, packet := p.server.Reply(m, address)
		p.node.Add("dhcp_answers", 1)
		p.send(to, ethernet.EtherTypeIPv4, packet)
	}
	switch {
	case errors.Is(err, dhcp.ErrMalformed):
		p.node.Add("access_malformed", 1)
	case err != nil:
	case m.Inform:
		if lease, ok := p.view.Holder(m.Request.Address); ok && lease.Station() == f.from && lease.Router == p.view.Self() {
			answer(lease.Address)
		}
	default:
		m.Request.Network, m.Request.Direct, m.Request.Answer = p.Network, f.to != addr.Broadcast, answer
		about := wire.LeaseRequest{Station: f.from, Address: m.Request.Address, Name: addr.HostNameOf(m.Request.Name)}
		p.knowing(now, about, func(machine *handoff.Machine, now time.Time) { machine.Request(now, m.Request) })
	}
}
