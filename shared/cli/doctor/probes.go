package doctor

import (
	"errors"
	"fmt"
	"os"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"smesh/shared/kernel"
)

// Each probe makes the real thing, as only that also loads the module for it.

func probeIPv6() error {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func probeTunnel() error { return kernel.Tunnel().Create(new(netlink.Handle), 0) }

func probeTunnelRoutes() error {
	link, err := netlink.LinkByName("lo")
	if err == nil {
		err = netlink.LinkSetUp(link)
	}
	if err != nil {
		return err
	}
	route := nl.NewNetlinkRequest(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_ACK)
	message := nl.NewRtMsg()
	message.Family = unix.AF_INET
	route.AddData(message)
	route.AddData(nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(link.Attrs().Index))))
	route.AddData(nl.NewRtAttr(unix.RTA_ENCAP_TYPE, nl.Uint16Attr(unix.LWTUNNEL_ENCAP_IP)))
	const tunnelDestination = 2 // LWTUNNEL_IP_DST
	encap := nl.NewRtAttr(unix.RTA_ENCAP|unix.NLA_F_NESTED, nil)
	encap.AddRtAttr(tunnelDestination, []byte{192, 0, 2, 1})
	route.AddData(encap)
	_, err = route.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func probeRules() error {
	_, err := netlink.RuleList(netlink.FAMILY_V4)
	return err
}

func probeRules6() error {
	_, err := netlink.RuleList(netlink.FAMILY_V6)
	return err
}

func probeTables6() error {
	return addRuleIn(nftables.TableFamilyIPv6, nftables.ChainHookInput, nftables.ChainTypeFilter,
		&expr.Immediate{Register: 1, Data: make([]byte, 16)}, &expr.Dup{RegAddr: 1}, &expr.Reject{Type: unix.NFT_REJECT_TCP_RST})
}

// probeMacvlan asks for one on the loopback device. Only the driver knows that
// this is invalid; without it the kind is unsupported.
func probeMacvlan() error {
	const loopback = 1
	err := kernel.VirtualGateway(kernel.AccessDevice, "lo").Create(new(netlink.Handle), loopback)
	if errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}

func probeWireGuard() error {
	if netlink.LinkAdd(&netlink.Wireguard{LinkAttrs: netlink.LinkAttrs{Name: kernel.WireGuardDevice}}) == nil {
		return nil
	}
	tun, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err != nil {
		return err
	}
	return tun.Close()
}

func probeDup() error {
	return addRule(nftables.ChainTypeFilter, &expr.Immediate{Register: 1, Data: []byte{192, 0, 2, 1}}, &expr.Dup{RegAddr: 1})
}

func probeNflog() error {
	return addRule(nftables.ChainTypeFilter, &expr.Log{Key: 1 << unix.NFTA_LOG_GROUP, Group: 1})
}

func probeNAT() error { return addRule(nftables.ChainTypeNAT, &expr.Masq{}) }

func probeSocket() error {
	return addRuleIn(nftables.TableFamilyIPv4, nftables.ChainHookInput, nftables.ChainTypeFilter, &expr.Socket{Key: expr.SocketKeyTransparent, Register: 1})
}

func addRule(kind nftables.ChainType, exprs ...expr.Any) error {
	return addRuleIn(nftables.TableFamilyIPv4, nftables.ChainHookPostrouting, kind, exprs...)
}

func addRuleIn(family nftables.TableFamily, hook *nftables.ChainHook, kind nftables.ChainType, exprs ...expr.Any) error {
	var conn nftables.Conn
	table := conn.AddTable(&nftables.Table{Family: family, Name: "probe"})
	chain := conn.AddChain(&nftables.Chain{
		Table: table, Name: fmt.Sprint("probe_", kind, *hook), Type: kind,
		Hooknum: hook, Priority: nftables.ChainPriorityNATSource,
	})
	conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: exprs})
	return conn.Flush()
}

func probeConntrack() error {
	_, err := netlink.ConntrackTableList(netlink.ConntrackExpectTable, netlink.FAMILY_V4)
	return err
}
