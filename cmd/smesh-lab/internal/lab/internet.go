package lab

import (
	"errors"
	"net/netip"

	"smesh/cmd/smesh-lab/internal/netns"
)

var (
	providers = netip.MustParseAddr("198.51.100.0")
	farRouter = netip.MustParsePrefix("203.0.113.1/24")

	farRouter6 = netip.MustParsePrefix("2001:db8:ffff::1/64")
)

// Internet is the namespace that joins the providers and the far end. It has no
// route to anything else.
type Internet struct {
	*netns.Namespace
	lab     *Lab
	uplinks int
}

// Each provider lets through only the address that it gave its customer.
const providerRules = `table inet providers {
	counter forged {}
	set customers { type ifname . ipv4_addr; }
	set customers6 { type ifname . ipv6_addr; flags interval; }
	chain prerouting {
		type filter hook prerouting priority raw;
		iifname "isp*" iifname . ip saddr != @customers counter name forged drop
		iifname "isp*" ip6 daddr != { fe80::/10, ff02::/16 } ip6 saddr != fe80::/10 iifname . ip6 saddr != @customers6 counter name forged drop
	}
}`

func (l *Lab) addInternet() error {
	ns, err := l.Namespace()
	if err != nil {
		return err
	}
	l.Internet = &Internet{Namespace: ns, lab: l}
	if err := errors.Join(route(ns), ns.Nft(providerRules)); err != nil {
		return err
	}
	return l.addFar()
}

// route makes a namespace a router of both families, whose addresses work at once.
func route(ns *netns.Namespace) error {
	return errors.Join(ns.Sysctl("net.ipv4.ip_forward", "1"), ns.Sysctl("net.ipv6.conf.all.forwarding", "1"), ns.Sysctl("net.ipv6.conf.default.accept_dad", "0"))
}

// Forged returns how many packets the providers dropped for their source
// address. A private address that leaves an uplink is counted here.
func (i *Internet) Forged() int {
	packets, err := i.Counter("providers", "forged")
	i.lab.Check(err)
	return packets
}

// GatewayAt returns the gateway that has a public address, or nil.
func (l *Lab) GatewayAt(public netip.Addr) *Node {
	for _, gateway := range l.Gateways() {
		if u := gateway.Uplink; u.Public() == public || u.Prefix6().Contains(public) || u.routes(public) {
			return gateway
		}
	}
	return nil
}
