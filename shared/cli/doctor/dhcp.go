package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/vishvananda/netlink"

	"smesh/shared/addr"
)

// offerTime outlasts dnsmasq, which pings an address for 3 s before it offers it.
const offerTime = 3500 * time.Millisecond

func (e *exam) rivalDHCP(ctx context.Context, name string) {
	link, err := net.InterfaceByName(name)
	if err != nil || link.Flags&net.FlagUp == 0 {
		return // a fault that another check reports
	}
	if e.servedLocally(link) {
		e.report(Warn, "a DHCP server runs on this machine, and "+link.Name+" has an address that it may serve",
			"take the address off "+link.Name+", or have that server (dnsmasq, as a rule) ignore the interface")
	}
	plan, err := addr.NewPlan(e.Mesh.Prefix)
	var rivals []string
	if err == nil {
		rivals, err = findRivals(ctx, link, plan)
	}
	for _, rival := range rivals {
		e.report(Fail, fmt.Sprintf("another DHCP server answers on %s: %s", link.Name, rival),
			"turn it off, or move it off the clients' network; an access point must only bridge")
	}
	switch {
	case err != nil:
		e.unable("ask for DHCP offers on "+link.Name, err)
	case len(rivals) == 0:
		e.ok("no other DHCP server answers on %s", link.Name)
	}
}

// servedLocally looks for a rival on this machine, which does not hear the
// frames that leave it.
func (e *exam) servedLocally(link *net.Interface) bool {
	device, err := netlink.LinkByIndex(link.Index)
	return err == nil && listens(dhcpv4.ServerPort, "udp") && len(e.foreignAddresses(device)) > 0
}

// listens looks in the kernel's lists of sockets for one with that port and no peer.
func listens(port int, lists ...string) bool {
	return slices.ContainsFunc(lists, func(list string) bool {
		sockets, _ := os.ReadFile("/proc/thread-self/net/" + list)
		return strings.Contains(string(sockets), fmt.Sprintf(":%04X 00000000", port))
	})
}

// findRivals broadcasts a DISCOVER, and never takes up an offer.
func findRivals(ctx context.Context, link *net.Interface, plan addr.Plan) (rivals []string, err error) {
	discover, err := dhcpv4.NewDiscovery(link.HardwareAddr, dhcpv4.WithBroadcast(true))
	if err != nil {
		return nil, err
	}
	conn, err := nclient4.NewRawUDPConn(link.Name, dhcpv4.ClientPort)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := conn.SetDeadline(time.Now().Add(offerTime)); err != nil {
		return nil, err
	}
	if _, err := conn.WriteTo(discover.ToBytes(), &net.UDPAddr{IP: net.IPv4bcast, Port: dhcpv4.ServerPort}); err != nil {
		return nil, err
	}
	const mostRivals = 8
	for buffer := make([]byte, 1500); len(rivals) < mostRivals; {
		n, _, err := conn.ReadFrom(buffer)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		if err != nil {
			return rivals, err
		}
		offer, err := dhcpv4.FromBytes(buffer[:n])
		if err != nil || offer.TransactionID != discover.TransactionID || offer.MessageType() != dhcpv4.MessageTypeOffer || isOurs(offer, plan) {
			continue
		}
		if rival := offer.ServerIdentifier().String(); !slices.Contains(rivals, rival) {
			rivals = append(rivals, rival)
		}
	}
	return rivals, nil
}

// isOurs recognises another router of the mesh. The server's address is not
// enough, as home routers sit at 10.0.0.1 too.
func isOurs(offer *dhcpv4.DHCPv4, plan addr.Plan) bool {
	offered, _ := netip.AddrFromSlice(offer.YourIPAddr.To4())
	bits, _ := offer.SubnetMask().Size()
	return plan.IsClient(offered) && bits == addr.BlockBits
}
