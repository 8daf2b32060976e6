// Package probe finds out whether the gateway's own machine lets clients through.
// It hands the kernel packets like a client's, and sees at the far end of all
// hooks which of them come out.
package probe

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"smesh/gateway/nat"
	"smesh/gateway/owner"
	"smesh/gateway/packet"
	"smesh/shared/addr"
	"smesh/shared/kernel"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
	"smesh/shared/wire"
)

const (
	interval = 500 * time.Millisecond
	// headers is the size of IP's and UDP's, behind which a probe of the tunnel names its interface.
	headers = 28
	// ownPort lies outside every system's ephemeral ports, so no client must be moved off it.
	ownPort = 4792
)

// remote stands for the Internet if no check does. Nothing is ever sent to it.
func remote(f addr.Family) netip.Addr {
	return netip.MustParseAddr(addr.Pick(f, "192.0.2.1", "3fff::1"))
}

// Node is what the prober needs of its node.
type Node interface {
	loop.Doer
	OnClose(func())
	Every(time.Duration, func(time.Time))
	View() *linkstate.View
	Warn(name, text, remedy string)
	Clear(name string)
}

// Config is what the prober is told.
type Config struct {
	Family addr.Family
	Uplink string
	// Service is the clients' DNS server, or invalid if they are given others.
	Service netip.Addr
	Link    func(name string) (kernel.Link, bool)
	// Targets returns the hosts that answer ping, and whether the uplink has a way to them.
	// It is nil if the family does not leave here.
	Targets func() ([]netip.Addr, bool)
	// Changed is called when Fault or Cut has.
	Changed func(time.Time)
}

// Prober belongs to the node's loop.
type Prober struct {
	node    Node
	cfg     Config
	socket  *net.UDPConn
	layout  nat.Layout
	verdict verdict
	made    []check
	pingID  uint16
	roundAt time.Time
	fault   wire.Fault
	cut     bool
}

// Start probes from the first Follow on.
func Start(n Node, cfg Config) (_ *Prober, err error) {
	p := &Prober{node: n, cfg: cfg, verdict: newVerdict(), pingID: uint16(rand.Uint32())}
	if p.socket, err = net.ListenUDP("udp4", nil); err == nil {
		n.OnClose(func() { _ = p.socket.Close() })
		err = ipv4.NewPacketConn(p.socket).SetMulticastTTL(0)
	}
	if err != nil {
		return nil, fmt.Errorf("open the socket for probes: %w", err)
	}
	stop, err := kernel.ListenLog(context.Background(), nat.ProbeGroup(cfg.Family), headers+unix.IFNAMSIZ, func(l kernel.Logged) {
		c := check{label: l.Label}
		if l.Label == nat.TunnelDelivered && len(l.Packet) > headers {
			c.device = string(l.Packet[headers:])
		}
		n.Do(func(time.Time) { p.verdict.seen[c] = true })
	})
	if err != nil {
		return nil, err
	}
	n.OnClose(stop)
	n.Every(interval, p.round)
	return p, nil
}

// Follow takes the addresses that the rules have.
func (p *Prober) Follow(l nat.Layout) {
	if l.Uplink != p.layout.Uplink {
		p.pingID++ // the old flow would keep the old address
	}
	p.layout = l
}

// Fault is the worst that the probes show.
func (p *Prober) Fault() wire.Fault { return p.fault }

// Cut reports that running connections do not get through either.
func (p *Prober) Cut() bool { return p.cut }

func (p *Prober) round(now time.Time) {
	// In a daemon that is short of processor time, the last round's probes may not have been read yet.
	if lag := p.node.View().Lag(); !p.layout.Self.IsValid() || now.Sub(p.roundAt) < 2*lag {
		return
	}
	p.roundAt = now
	p.verdict.endRound(p.made)
	p.made = nil
	if p.cfg.Family == addr.IPv4 { // the tunnel carries both
		p.probeTunnels()
	}
	if p.cfg.Service.IsValid() {
		p.inject(query, owner.UDP, p.cfg.Service, 53)
	}
	if p.cfg.Targets != nil {
		if targets, up := p.cfg.Targets(); up {
			p.probeForwarding(targets)
		}
	}
	if fault, cut := p.judge(), p.verdict.cut(); fault != p.fault || cut != p.cut {
		p.fault, p.cut = fault, cut
		p.cfg.Changed(now)
	}
}

func (p *Prober) probeForwarding(targets []netip.Addr) {
	const https, stun = 443, 3478
	// A flow that began while the rules were missing is never translated.
	if missed := p.verdict.missed; missed[tcp] == 0 && missed[ping] >= failAfter {
		p.pingID, p.verdict.established = p.pingID+1, false
	}
	far := remote(p.cfg.Family)
	for _, target := range targets {
		if target.Is6() && target.IsLinkLocalUnicast() {
			continue // no client can ping it
		}
		p.inject(ping, owner.ICMPOf(p.cfg.Family), target, 0)
		if !addr.IsPrivate(target) && !p.layout.Uplink.Contains(target) {
			far = target
		}
	}
	p.made = append(p.made, arrived)
	p.inject(tcp, owner.TCP, far, https)
	p.inject(udp, owner.UDP, far, stun)
}

// inject hands the kernel a packet as if a router had tunnelled it here. A failure shows as a missing probe.
func (p *Prober) inject(c check, protocol owner.Protocol, to netip.Addr, port uint16) {
	flow := owner.Flow{Protocol: protocol, Client: p.layout.Probe, ClientPort: ownPort, Remote: to, RemotePort: port}
	if flow.IsPing() {
		flow.ClientPort = p.pingID
	}
	_, _ = p.socket.WriteToUDPAddrPort(packet.Encapsulate(packet.First(flow)), netip.AddrPortFrom(p.layout.Node, wire.TunnelPort))
	p.made = append(p.made, c)
}

// probeTunnels tries the input of each interface by which another node is reached.
func (p *Prober) probeTunnels() {
	for peer := range p.node.View().Reachable() {
		c := check{nat.TunnelDelivered, string(peer.FirstHop.Interface)}
		link, _ := p.cfg.Link(c.device)
		if !link.Running || slices.Contains(p.made, c) {
			continue
		}
		by := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(link.Index), Spec_dst: p.layout.Self.As4()})
		if _, _, err := p.socket.WriteMsgUDPAddrPort([]byte(c.device), by, netip.AddrPortFrom(nat.AllHosts, wire.TunnelPort)); err == nil {
			p.made = append(p.made, c)
		}
	}
}

func (p *Prober) warning(f wire.Fault) string { return f.String() + addr.Pick(p.cfg.Family, "", "6") }

// judge warns of the first obstacle on a client's way, which hides those behind it.
func (p *Prober) judge() wire.Fault {
	const doctor = "`smesh-gateway doctor` names the firewall's chain; "
	v, uplink := &p.verdict, p.cfg.Uplink
	var dropped []string
	for c, what := range map[check]string{tcp: "new TCP connections", udp: "new UDP flows", passed: "replies"} {
		if v.fails(c) {
			dropped = append(dropped, what)
		}
	}
	slices.Sort(dropped)
	var fault wire.Fault
	var text, remedy string
	switch closed := v.closedTunnels(); {
	case len(closed) > 0:
		fault, text = wire.FaultTunnel, "a firewall on this machine drops the clients' tunnel on input from "+strings.Join(closed, ", ")
		remedy = fmt.Sprintf(doctor+"have it accept UDP port %d there", wire.TunnelPort)
	case len(dropped) > 0:
		fault = wire.FaultForwarding
		text = fmt.Sprintf("this machine does not forward clients' %s between %s and %s: a firewall drops or rejects them", strings.Join(dropped, " and "), kernel.TunnelDevice, uplink)
		remedy = fmt.Sprintf(doctor+"have it accept forwarding from and to %s (Docker: in the chain DOCKER-USER; ufw: `ufw route allow in on %[1]s`)", kernel.TunnelDevice)
	case v.fails(query):
		fault, text = wire.FaultDNSPort, "a firewall on this machine drops clients' DNS queries on input"
		remedy = fmt.Sprintf(doctor+"have it accept UDP and TCP port %d on %s", nat.DNSPort, kernel.TunnelDevice)
	}
	if fault != p.fault {
		p.node.Clear(p.warning(p.fault))
	}
	if fault != wire.NoFault {
		p.node.Warn(p.warning(fault), addr.Pick(p.cfg.Family, "", "in IPv6, ")+text, remedy)
	}
	return fault
}
