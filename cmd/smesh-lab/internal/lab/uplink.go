package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/shared/addr"
	"smesh/shared/linkstate/medium"
)

// Each provider has a /29: its router is the first host, and the customer has
// one of the other five.
const (
	providerBits      = 29
	customerAddresses = 5
)

var (
	homeRouter  = netip.MustParsePrefix("192.168.1.1/24")
	homeGateway = netip.MustParsePrefix("192.168.1.2/24")
)

// The home router passes on private sources that are not its own LAN's, so that
// the provider counts them.
const homeRules = `table ip home {
	chain postrouting {
		type nat hook postrouting priority srcnat;
		oifname "eth0" ip saddr 192.168.1.0/24 masquerade
	}
	chain input {
		type filter hook input priority filter;
		iifname "eth0" ct state new drop
	}
}`

// Uplink is a gateway's line to its provider.
type Uplink struct {
	// Port is the gateway's uplink interface.
	Port *air.Port
	// Home is the NAT router in front of the gateway, or nil.
	Home *netns.Namespace

	internet *Internet
	// line runs from the customer, which is Home or else the gateway, to the provider.
	line    [2]*air.Port
	nextHop netip.Addr

	mu      sync.Mutex
	changes uint32
	// prefix6 is the provider's latest, and routed a network that it leads here.
	prefix6, routed netip.Prefix
}

func (i *Internet) connect(n *Node) (u *Uplink, err error) {
	l, spec := i.lab, n.Spec.Uplink
	u = &Uplink{internet: i, nextHop: addr.Add(providers, uint32(i.uplinks*8+1))}
	provider := fmt.Sprint("isp", i.uplinks)
	i.uplinks++
	u.prefix6 = netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 0xa0, byte(i.uplinks)}), addr.SubnetBits)

	customer := n.Namespace
	if spec.NAT {
		if err := u.addHome(n); err != nil {
			return nil, err
		}
		customer = u.Home
	}
	u.line, err = l.cable(l.iface(customer, UplinkInterface, spec.MTU), l.iface(i.Namespace, provider, spec.MTU), spec.Profile, spec.RateMbit)
	if err != nil {
		return nil, err
	}
	if !spec.NAT {
		u.Port = u.line[0]
	}
	if spec.IPv6 {
		u.SetIPv6(true)
	}
	return u, errors.Join(i.AddAddress(provider, netip.PrefixFrom(u.nextHop, providerBits)), u.lease())
}

func (u *Uplink) addHome(n *Node) (err error) {
	l := n.lab
	if u.Home, err = l.Namespace(); err != nil {
		return err
	}
	lan, err := l.cable(l.iface(n.Namespace, UplinkInterface, 0), l.iface(u.Home, "lan0", 0), medium.Profile{}, 0)
	if err != nil {
		return err
	}
	u.Port = lan[0]
	return errors.Join(
		route(u.Home),
		u.Home.Nft(homeRules),
		u.Home.AddAddress("lan0", homeRouter),
		n.AddAddress(UplinkInterface, homeGateway),
		n.DefaultRoute(UplinkInterface, homeRouter.Addr()),
	)
}

func (u *Uplink) lease() error {
	customer := u.line[0].Namespace
	return errors.Join(
		u.admit("add", u.Public()),
		customer.AddAddress(UplinkInterface, netip.PrefixFrom(u.Public(), providerBits)),
		customer.DefaultRoute(UplinkInterface, u.nextHop),
	)
}

func (u *Uplink) admit(verb string, public netip.Addr) error {
	return u.internet.Nft(fmt.Sprintf("%s element inet providers customers { %q . %s }", verb, u.line[1].Name, public))
}

// Public returns the address under which the Internet sees the gateway.
func (u *Uplink) Public() netip.Addr {
	u.mu.Lock()
	defer u.mu.Unlock()
	return addr.Add(u.nextHop, 1+u.changes%customerAddresses)
}

// ChangeAddress has the provider take the public address back and give another.
// Other gateways' uplink.peers keep the old one.
func (u *Uplink) ChangeAddress() {
	old := u.Public()
	u.mu.Lock()
	u.changes++
	u.mu.Unlock()
	u.internet.lab.Check(errors.Join(
		u.line[0].Namespace.RemoveAddress(UplinkInterface, netip.PrefixFrom(old, providerBits)),
		u.lease(),
		u.admit("delete", old),
	))
}

// SetDark makes the provider drop everything, while the cable stays up.
func (u *Uplink) SetDark(dark bool) {
	l := u.internet.lab
	l.Check(l.air.Silence(dark, u.line[1]))
}

// Stall holds all frames on the line for d and then delivers them. It returns
// at once. The uplink must have a profile.
func (u *Uplink) Stall(d time.Duration) { u.internet.lab.stall(d, u.line[:]...) }

// SetProfile replaces the profile of an uplink that has one.
func (u *Uplink) SetProfile(p medium.Profile) { u.internet.lab.setProfile(p, u.line) }
