package ownership

import (
	"net/netip"

	"smesh/gateway/owner"
	"smesh/shared/config"
)

// inbound turns a held datagram for a forwarded port into one of its client's flow.
func inbound(p owner.Packet, rules []config.Forward) owner.Packet {
	sender := netip.AddrPortFrom(p.Flow.Client, p.Flow.ClientPort)
	for _, f := range rules {
		if f.To == netip.AddrPortFrom(p.Flow.Remote, p.Flow.RemotePort) { // it was routed there, and has not waited
			return owner.Packet{Kind: owner.Passed, Flow: owner.Flow{Client: f.To.Addr()}}
		}
		if f.Protocol == config.UDP && f.Port == p.Flow.RemotePort && f.To.Addr().Is4() == sender.Addr().Is4() {
			return owner.Packet{Kind: owner.Inbound, Data: p.Data, Flow: owner.Flow{
				Client: f.To.Addr(), ClientPort: f.To.Port(), Protocol: owner.UDP, Remote: sender.Addr(), RemotePort: sender.Port(),
			}}
		}
	}
	return owner.Packet{}
}
