package nat

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	xicmp "golang.org/x/net/icmp"
	xipv4 "golang.org/x/net/ipv4"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/kernel"
	"smesh/shared/node/loop"
)

// A home router answers its LAN at its public address too. That address is found
// by a ping with the option Record Route, in which each router notes its address on
// the way out. The ping expires at the second hop, which quotes it.
const (
	recordRoute = 7
	outerHops   = 2

	outerWait = time.Second
	// The pause between tries doubles up to outerEvery.
	outerEvery = 30 * time.Second
)

// Node is what Outer needs of its node.
type Node interface {
	loop.Doer
	Go(func())
}

// Outer is the public address of a router in front of the uplink. It belongs to the node's loop.
type Outer struct{ address netip.Addr }

// Address is invalid until one is known.
func (o *Outer) Address() netip.Addr { return o.address }

// publics lists the addresses under which the Internet sees this gateway.
func (n *NAT) publics(l Layout) []netip.Addr {
	return slices.DeleteFunc(append([]netip.Addr{l.Uplink.Addr(), l.Outer}, n.settings.PublicAddresses...), func(a netip.Addr) bool { return !n.Family.Has(a) })
}

// FindOuter pings only the hosts of uplink.check, and none if the settings give the address.
func FindOuter(n Node, settings config.Uplink, changed func(time.Time)) *Outer {
	o := &Outer{}
	targets := slices.DeleteFunc(settings.Checked(netip.Addr.Is4), addr.IsPrivate)
	if len(settings.PublicAddresses) > 0 || len(targets) == 0 {
		return o
	}
	n.Go(func() {
		for pause := outerWait; ; pause = min(2*pause, outerEvery) {
			if found, ok := recordOuter(n.Context(), settings.Interface, targets); ok {
				n.Do(func(now time.Time) {
					o.address = found
					changed(now)
				})
			}
			select {
			case <-n.Context().Done():
				return
			case <-time.After(pause):
			}
		}
	})
	return o
}

// recordOuter reports false if there is no answer. The uplink's own check says why.
func recordOuter(ctx context.Context, uplink string, targets []netip.Addr) (netip.Addr, bool) {
	device, err := net.InterfaceByName(uplink)
	if err != nil {
		return netip.Addr{}, false
	}
	addresses, _ := device.Addrs() // none is no private one
	if !slices.ContainsFunc(addresses, func(a net.Addr) bool { p, _ := netip.ParsePrefix(a.String()); return addr.IsPrivate(p.Addr()) }) {
		return netip.Addr{}, true // the next hop is the provider's
	}
	socket, err := net.ListenIP("ip4:icmp", nil)
	if err != nil {
		return netip.Addr{}, false
	}
	defer socket.Close()
	if raw, err := socket.SyscallConn(); err == nil {
		_ = kernel.ByUplink("", "", raw) // fails only for a closed socket
	}
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	conn, err := xipv4.NewRawConn(socket)
	if err != nil {
		return netip.Addr{}, false
	}
	id := int(uint16(rand.Uint32()))
	ping, _ := (&xicmp.Message{Type: xipv4.ICMPTypeEcho, Body: &xicmp.Echo{ID: id}}).Marshal(nil)
	for _, to := range targets {
		options := []byte{recordRoute, 7, 4, 7: 0} // with room for one address
		h := xipv4.Header{Version: 4, Len: xipv4.HeaderLen + len(options), TTL: outerHops, Protocol: 1, Dst: to.AsSlice(), Options: options}
		h.TotalLen = h.Len + len(ping)
		_ = conn.WriteTo(&h, ping, &xipv4.ControlMessage{IfIndex: device.Index}) // shows as no answer
	}
	_ = conn.SetReadDeadline(time.Now().Add(outerWait))
	for buffer := make([]byte, 256); ; {
		h, body, _, err := conn.ReadFrom(buffer)
		if err != nil {
			return netip.Addr{}, false
		}
		if len(body) > atQuoted && body[0] == byte(xipv4.ICMPTypeTimeExceeded) {
			quoted := body[atQuoted:]
			if h, err = xipv4.ParseHeader(quoted); err != nil || h.Len < xipv4.HeaderLen {
				continue
			}
			body = quoted[h.Len:]
		}
		if o := h.Options; len(body) >= 6 && int(body[4])<<8|int(body[5]) == id && len(o) >= 7 && o[0] == recordRoute {
			if noted := netip.AddrFrom4([4]byte(o[3:])); !noted.IsUnspecified() {
				return noted, true
			}
			return netip.Addr{}, true
		}
	}
}
