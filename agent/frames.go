package agent

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ethernet"

	"smesh/agent/dhcp"
	"smesh/agent/handoff"
	"smesh/shared/addr"
	"smesh/shared/config"
)

// layer2Update starts the LLC XID frame that an access point sends in a
// station's name when it associates.
var layer2Update = []byte{0x00, 0x01, 0xaf}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}

// ours reports whether a frame is meant for this router, alone or among others.
// A promiscuous interface shows more.
func (a *agent) ours(f frame) bool {
	return f.from.IsStation() && f.from != a.mac() && (f.to == a.mac() || f.to == addr.Broadcast)
}

func (a *agent) takeLLC(now time.Time, f frame) {
	if a.ours(f) && bytes.HasPrefix(f.payload, layer2Update) {
		a.machine.Associated(now, f.from)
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

func (a *agent) takeARP(now time.Time, f frame) {
	if !a.ours(f) {
		return
	}
	p, ok := parseARP(f)
	switch {
	case !ok:
		a.Count("access_malformed")
	case p.Sender == p.Target && a.Settings.Access.Mode == config.Beacon && p.Reply: // another router's beacon
	case a.machine.HearARP(now, p):
		a.sendARP(p.From, arp.OperationReply, a.mac(), p.Target, p.From, p.Sender)
	}
}

func (a *agent) sendARP(to addr.MAC, op arp.Operation, senderMAC addr.MAC, sender netip.Addr, targetMAC addr.MAC, target netip.Addr) {
	if p, err := arp.NewPacket(op, senderMAC.Hardware(), sender, targetMAC.Hardware(), target); err == nil {
		if payload, err := p.MarshalBinary(); err == nil {
			a.Count("arp_sent")
			a.send(to, ethernet.EtherTypeARP, payload)
		}
	}
}

// Announce sends the one form of gratuitous ARP that Linux obeys even within
// its locktime: a reply whose target is its sender, in address and in MAC.
func (a *agent) Announce(to addr.MAC, gateway netip.Addr) {
	a.sendARP(to, arp.OperationReply, a.mac(), gateway, a.mac(), gateway)
}

// Probe gets a broadcast reply by naming the broadcast address as the sender.
func (a *agent) Probe(p handoff.Probe) {
	sender := a.mac()
	if p.Overheard {
		sender = addr.Broadcast
	}
	a.sendARP(p.To, arp.OperationRequest, sender, p.From, addr.MAC{}, p.Target)
}

func (a *agent) takeDHCP(now time.Time, f frame) {
	if !a.ours(f) {
		return
	}
	m, err := a.server.Parse(f.from, f.payload)
	answer := func(address netip.Addr) {
		to, packet := a.server.Reply(m, address)
		a.Count("dhcp_answers")
		a.send(to, ethernet.EtherTypeIPv4, packet)
	}
	switch {
	case errors.Is(err, dhcp.ErrMalformed):
		a.Count("access_malformed")
	case errors.Is(err, dhcp.ErrForged):
		a.Count("access_forged_source")
	case err != nil:
	case m.Inform:
		if lease, ok := a.View().Holder(m.Request.Address); ok && lease.MAC == f.from && lease.Router.ID == a.ID() {
			answer(lease.Address)
		}
	default:
		m.Request.Direct, m.Request.Answer = f.to != addr.Broadcast, answer
		a.machine.Request(now, m.Request)
	}
}
