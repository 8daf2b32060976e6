package doctor

import (
	"fmt"
	"net/netip"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/wire"
)

const (
	sshPort = 22
	// dnsPort is where a gateway's table redirects its clients' DNS queries.
	dnsPort = 4753
	// linkPort is that of the tunnel inside WireGuard.
	linkPort = 4791
)

// side says who is behind a device.
type side int

const (
	backboneSide side = iota
	clientSide
	gatewaySide
	uplinkSide
)

type device struct {
	name string
	side side
}

// protocol has the name that firewalls know it by.
type protocol string

const (
	anyProtocol protocol = ""
	tcp         protocol = "tcp"
	udp         protocol = "udp"
	icmpv6      protocol = "ipv6-icmp"
)

// tracking is what conntrack makes of a packet.
type tracking int

const (
	untracked tracking = iota
	first
	redirected // the first of a flow, after DNAT
	reply
)

// need says how much depends on an opening, in one address family.
type need int

const (
	unused need = iota
	useful
	vital
)

// opening is traffic that another firewall has to let through. It is for this
// machine unless it has an out. Zero fields stand for anything.
type opening struct {
	in, out    device
	protocol   protocol
	port       uint16
	from, to   netip.Prefix
	tracking   tracking
	ipv4, ipv6 need
}

func (o opening) forwarded() bool { return o.out.name != "" }

func (o opening) String() string {
	port := fmt.Sprintf("%s port %d", map[protocol]string{tcp: "TCP", udp: "UDP"}[o.protocol], o.port)
	switch {
	case o.forwarded() && o.port != 0:
		return fmt.Sprintf("forwarding to %s of %s", port, o.to.Addr())
	case o.forwarded():
		return fmt.Sprintf("forwarding from %s to %s", o.in.name, o.out.name)
	case o.protocol == icmpv6:
		return "ICMPv6 on " + o.in.name
	}
	return port + " on " + o.in.name
}

// openings lists all that this node needs, and no more: each remedy is made from it.
func (e *exam) openings(plan addr.Plan) []opening {
	var links []device
	for _, name := range e.Mesh.Interfaces {
		links = append(links, device{name, backboneSide})
	}
	if e.role == config.Gateway {
		links = append(links, device{kernel.WireDevice, backboneSide})
	}
	var clients []device
	for _, name := range dataplane.ClientDevices(e.Access) {
		clients = append(clients, device{name, clientSide})
	}
	all := backboneOpenings(links, plan.Nodes(), listens(sshPort, "tcp", "tcp6"))
	if e.role == config.Gateway || e.Access.Serves() {
		all = append(all, e.clientOpenings(clients)...)
	}
	if e.role == config.Gateway {
		all = append(all, e.gatewayOpenings(clients)...)
	}
	return all
}

func backboneOpenings(links []device, nodes netip.Prefix, ssh bool) (all []opening) {
	for _, link := range links {
		all = append(all,
			opening{in: link, protocol: udp, port: wire.ControlPort, ipv4: vital, ipv6: vital},
			opening{in: link, protocol: icmpv6, tracking: first, ipv6: vital},
			opening{in: link, protocol: udp, port: wire.TunnelPort, ipv4: vital})
		if ssh {
			all = append(all, opening{in: link, protocol: tcp, port: sshPort, from: nodes, to: nodes, tracking: first, ipv4: useful})
		}
		for _, other := range links {
			all = append(all, opening{in: link, out: other, from: nodes, to: nodes, ipv4: vital})
		}
	}
	return all
}

// clientsIPv6 is never vital, as clients fall back to IPv4.
func (e *exam) clientsIPv6() need {
	if e.Mesh.Prefix6.Off {
		return unused
	}
	return useful
}

func (e *exam) clientOpenings(clients []device) (all []opening) {
	for _, in := range clients {
		for _, out := range clients {
			all = append(all, opening{in: in, out: out, ipv4: vital, ipv6: e.clientsIPv6()})
		}
	}
	return all
}

func (e *exam) gatewayOpenings(clients []device) []opening {
	uplink, wireGuard := device{e.Uplink.Interface, uplinkSide}, device{kernel.WireGuardDevice, gatewaySide}
	all := []opening{
		// A gateway with closed ports can still call out to the others.
		{in: uplink, protocol: udp, port: e.Uplink.Port, tracking: first, ipv4: useful, ipv6: useful},
		{in: uplink, protocol: udp, port: e.Uplink.Port + 1, tracking: first, ipv4: useful, ipv6: useful},
		{in: wireGuard, protocol: udp, port: linkPort, ipv6: vital},
		{in: wireGuard, protocol: icmpv6, tracking: first, ipv6: useful},
	}
	ipv6 := e.clientsIPv6()
	for _, client := range clients {
		all = append(all,
			opening{in: client, protocol: udp, port: dnsPort, tracking: redirected, ipv4: vital, ipv6: ipv6},
			opening{in: client, protocol: tcp, port: dnsPort, tracking: redirected, ipv4: useful, ipv6: ipv6},
			opening{in: client, out: uplink, tracking: first, ipv4: vital, ipv6: ipv6},
			opening{in: uplink, out: client, tracking: reply, ipv4: vital, ipv6: ipv6})
		for _, f := range e.Uplink.Forward {
			to := f.To.Addr()
			o := opening{in: uplink, out: client, protocol: protocol(f.Protocol.String()), port: f.To.Port(), to: netip.PrefixFrom(to, to.BitLen()), tracking: redirected}
			if to.Is4() {
				o.ipv4 = vital
			} else {
				o.ipv6 = vital
			}
			all = append(all, o)
		}
	}
	return all
}
