package dataplane

import (
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

// This file has what only IPv6 needs. The agent alone speaks neighbour discovery with
// clients. The kernel neither hears nor asks them, so they cannot fill its tables.

const (
	// setCutOff holds the access devices while no gateway has IPv6.
	setCutOff = "cut_off"
	// MarkError is on a router's ICMPv6 errors for a remote host.
	MarkError = markReply + 1

	// The ICMPv6 types below firstInformational are errors.
	firstInformational  = 128
	routerSolicitation  = 133
	routerAdvertisement = 134
	neighbourSolicit    = 135
	neighbourAdvert     = 136
	redirect            = 137
)

var (
	linkLocal = netip.MustParsePrefix("fe80::/10")
	multicast = netip.MustParsePrefix("ff00::/8")
)

// Forward6 is Forward for IPv6, which it also turns on for the device.
func Forward6(k *kernel.Kernel, plan addr.Plan, device string) {
	k.Forward6(device)
	k.SetRule(kernel.Rule{Priority: MeshPriority, In: device, To: plan.Prefix6(), Table: MeshTable})
}

// openIPv6 is to go in with the rules that guard it.
func (p *Plane) openIPv6() {
	for _, port := range p.ports {
		// It makes the interface, and a bridge that snoops, pass the solicitations for it.
		p.kernel.SetAddress(kernel.Address{Device: port.Device, Prefix: netip.PrefixFrom(addr.Router, 64)})
		p.kernel.SetRule(kernel.Rule{Family: addr.IPv6, Priority: DefaultPriority, In: port.Device, Table: DefaultTable})
	}
	for _, device := range ClientDevices(p.access) {
		p.kernel.SetSwitch(kernel.IPv6Switch(device, "accept_ra"), "0")
		p.kernel.SetSwitch(kernel.IPv6Switch(device, "disable_ipv6"), "0")
		Forward6(p.kernel, p.plan, device)
	}
	// No client chooses its /64, so none can draw the machine's own traffic.
	p.kernel.SetRule(kernel.Rule{Priority: MeshPriority, In: "lo", To: p.plan.Prefix6(), Table: MeshTable})
	if p.sendsErrors() {
		p.kernel.SetRule(kernel.Rule{Family: addr.IPv6, Priority: DefaultPriority, Mark: MarkError, Table: DefaultTable})
		// An error is routed before it is marked, also on a machine with no default route.
		p.kernel.SetRule(kernel.Rule{Family: addr.IPv6, Priority: LastPriority, In: "lo", Protocol: unix.IPPROTO_ICMPV6, Table: DefaultTable})
	}
}

// sendsErrors is true where those for a remote host must go through the tunnel.
func (p *Plane) sendsErrors() bool { return p.serves() }

func (p *Plane) ownAddress6() kernel.Address {
	return kernel.Address{Device: kernel.TunnelDevice, Prefix: kernel.Host(p.plan.Node6(p.self))}
}

// refuseIPv6 makes connections fail at once while they have no way out, so that clients
// fall back to IPv4. The kernel's own errors are too few for that: it limits their rate.
func (p *Plane) refuseIPv6(refuse bool) {
	for _, port := range p.ports {
		p.setMember(ipv6, setCutOff, nft.Name(port.Device), refuse)
	}
}

// chains6 are beside those that both families have.
func (p *Plane) chains6(f *family) []nft.Chain {
	self := p.plan.Node6(p.self).AsSlice()
	// An error quotes the packet behind a header of 8 bytes.
	quotedDst := nft.Payload(expr.PayloadBaseTransportHeader, 8+24, 8)
	ours := p.plan.Prefix6()
	quotesClient := quotedDst.Masked(kernel.IPNet(ours).Mask[:8], ours.Addr().AsSlice()[:8])
	isError := nft.Of(f.ICMP, nft.ICMPType.Masked([]byte{firstInformational}, []byte{0}))
	// A gateway's own NAT sees to errors about the flows that it owns.
	foreign := nft.Ct(expr.CtKeySTATE).Masked(nft.Native(expr.CtStateBitRELATED), nft.Native(0))
	fromSelf := nft.Rule{&expr.Immediate{Register: nft.Register, Data: self}}
	noDiscovery := nft.Of(f.ICMP, nft.ICMPType.Between(routerSolicitation, redirect), nft.Drop)
	return []nft.Chain{
		{Name: "own", Hook: nftables.ChainHookOutput, Priority: *nftables.ChainPriorityMangle, Type: nftables.ChainTypeRoute, Rules: append(p.onPorts(nft.Out, noDiscovery),
			nft.Of(nft.Out.Named(kernel.TunnelDevice), noDiscovery),
			nft.Of(f.Dst.Within(ours), nft.Accept),
			nft.If(p.sendsErrors(), isError, quotesClient, nft.If(p.gateway, foreign), fromSelf, nft.SetSrc6, nft.Marked(MarkError), nft.Accept),
			nft.If(p.sendsErrors(), nft.Out.Named(kernel.TunnelDevice), f.Src.Is(self...), nft.Drop),
		)},
	}
}
