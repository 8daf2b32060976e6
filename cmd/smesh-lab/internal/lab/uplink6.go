package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"strings"

	"smesh/cmd/smesh-lab/internal/netns"
)

// On each link of a provider, the end toward the Internet has the first of these.
var (
	providerLink = netip.MustParsePrefix("fe80::1/64")
	customerLink = netip.MustParsePrefix("fe80::2/64")
)

// Prefix6 returns the /64 that the provider gives the uplink while it has IPv6.
func (u *Uplink) Prefix6() netip.Prefix {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.prefix6
}

// Public6 returns the gateway's address in Prefix6.
func (u *Uplink) Public6() netip.Addr { return second(u.Prefix6()).Addr() }

func second(p netip.Prefix) netip.Prefix { return netip.PrefixFrom(p.Addr().Next().Next(), p.Bits()) }

// SetIPv6 gives the gateway an address and a default route, or takes both away.
func (u *Uplink) SetIPv6(on bool) {
	gateway, check := u.Port.Namespace, u.internet.lab.Check
	if !on {
		check(ip6(gateway, "route delete default dev "+UplinkInterface, "address flush scope global dev "+UplinkInterface))
		return
	}
	own := func(link netip.Prefix, device string) string {
		return fmt.Sprintf("address replace %s dev %s nodad", link, device)
	}
	customer := []string{own(customerLink, UplinkInterface), fmt.Sprintf("route replace default via %s dev %s", providerLink.Addr(), UplinkInterface)}
	check(errors.Join(ip6(u.internet.Namespace, own(providerLink, u.line[1].Name)), ip6(gateway, customer...)))
	if u.Home != nil {
		check(ip6(u.Home, append(customer, own(providerLink, "lan0"))...))
	}
	check(u.lease6())
}

func (u *Uplink) lease6() error {
	prefix := u.Prefix6()
	onLink := u.deliver("replace", prefix, "dev "+u.line[1].Name, "dev lan0")
	return errors.Join(onLink, ip6(u.Port.Namespace, fmt.Sprintf("address replace %s dev %s nodad", second(prefix), UplinkInterface)))
}

// deliver has the provider route a network to the gateway and admit it as a source, or end both.
func (u *Uplink) deliver(verb string, network netip.Prefix, direct, atHome string) (err error) {
	route := fmt.Sprintf("route %s %s ", verb, network)
	if u.Home != nil {
		direct, err = fmt.Sprintf("via %s dev %s", customerLink.Addr(), u.line[1].Name), ip6(u.Home, route+atHome)
	}
	element := fmt.Sprintf("%s element inet providers customers6 { %q . %s }", strings.Replace(verb, "replace", "add", 1), u.line[1].Name, network)
	return errors.Join(err, ip6(u.internet.Namespace, route+direct), u.internet.Nft(element))
}

// Renumber6 gives the uplink another /64, and deprecates its address in the old one.
// That works on until it is passed to Withdraw6.
func (u *Uplink) Renumber6() (old netip.Prefix) {
	u.mu.Lock()
	old = u.prefix6
	b := old.Addr().As16()
	b[7]++
	u.prefix6 = netip.PrefixFrom(netip.AddrFrom16(b), old.Bits())
	u.mu.Unlock()
	deprecate := fmt.Sprintf("address change %s dev %s nodad preferred_lft 0", second(old), UplinkInterface)
	u.internet.lab.Check(errors.Join(u.lease6(), ip6(u.Port.Namespace, deprecate)))
	return old
}

// Withdraw6 has the provider stop carrying a /64, of which the gateway is not told.
// What it still sends from there counts as forged.
func (u *Uplink) Withdraw6(prefix netip.Prefix) {
	u.internet.lab.Check(u.deliver("delete", prefix, "", ""))
}

// SetDark6 makes the provider drop the uplink's IPv6, and only that.
func (u *Uplink) SetDark6(dark bool) {
	rules := fmt.Sprintf("table ip6 %s {}\ndelete table ip6 %[1]s\n", u.line[1].Name)
	if dark {
		rules += fmt.Sprintf("table ip6 %s { chain dark { type filter hook prerouting priority raw; iifname %[1]q drop; }; }", u.line[1].Name)
	}
	u.internet.lab.Check(u.internet.Nft(rules))
}

// Route6 has the provider route a further network to an uplink that has IPv6.
func (u *Uplink) Route6(network netip.Prefix) {
	u.mu.Lock()
	u.routed = network
	u.mu.Unlock()
	via := fmt.Sprintf("via %s dev ", customerLink.Addr())
	u.internet.lab.Check(u.deliver("replace", network, via+u.line[1].Name, via+"lan0"))
}

func (u *Uplink) routes(a netip.Addr) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.routed.Contains(a)
}

func ip6(ns *netns.Namespace, commands ...string) error {
	cmd := exec.Command("ip", "-6", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	_, err := ns.Output(cmd)
	return err
}
