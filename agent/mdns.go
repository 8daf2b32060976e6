package agent

import (
	"net/netip"
	"time"

	"github.com/mdlayher/ethernet"
	"golang.org/x/sys/unix"

	"smesh/agent/discovery"
	"smesh/agent/handoff"
	"smesh/agent/udp"
	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/node"
	"smesh/shared/wire"
)

var mdnsGroup = addr.MAC{0x01, 0x00, 0x5e, 0, 0, 0xfb}

// startDiscovery returns what takes the mDNS of a station, or nil if no type is to cross routers.
func startDiscovery(n *node.Node, out discovery.Output) func(time.Time, addr.MAC, udp.Datagram) {
	if len(n.Settings.Discovery.Services) == 0 {
		return nil
	}
	machine := discovery.New(time.Now(), discovery.Config{Types: n.Settings.Discovery.Services, Reaches: n.Settings.Reaches}, n.View(), out)
	tick := n.NewDeadline(machine.Tick)
	n.OnChange(func(now time.Time, change linkstate.Change) {
		machine.Changed(now, change)
		tick.Set(now)
	})
	n.KeepWanting(func(now time.Time) {
		for _, mac := range machine.Providers() {
			n.Directory().Want(now, mac)
		}
	})
	n.Handle(wire.ChannelDiscovery, func(now time.Time, from addr.NodeID, payload []byte) {
		if d, err := wire.Decode[wire.Discovery](payload); err != nil {
			n.Count("control_malformed")
		} else {
			machine.Received(now, from, d)
			tick.Set(now)
		}
	})
	return func(now time.Time, station addr.MAC, d udp.Datagram) {
		machine.Heard(now, station, d.From, d.Payload)
		tick.Set(now)
	}
}

func (p *port) listenForMDNS() error {
	if p.mdns == nil {
		return nil
	}
	return p.listen(unix.ETH_P_IP, udpTo(discovery.Port), func(_ *handoff.Machine, now time.Time, f frame) {
		if d, ok := udp.Parse(f.payload); ok && (d.To.Addr() == discovery.Group || d.To.Addr() == addr.Gateway(d.From.Addr())) {
			p.mdns(now, f.from, d)
		}
	}, mdnsGroup)
}

// emit speaks as the client's gateway, because clients ignore mDNS from beyond their subnet.
func (p *port) emit(client *wire.Client, to netip.AddrPort, payload []byte) {
	from := addr.Gateway(client.Address)
	if client.Static {
		from = p.plan.Service()
	}
	p.send(client.Station(), ethernet.EtherTypeIPv4, udp.Datagram{From: netip.AddrPortFrom(from, discovery.Port), To: to, Payload: payload}.Packet())
}
