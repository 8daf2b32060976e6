// Package exit is the kernel state that joins sites and exits. A site relays its
// clients' packets to their exit, which answers each flow through the site that it
// came by. Neither tracks the connections of the other.
//
// Both tell packets apart by who tunnelled them: the mark that a packet gets on
// arrival stays on the one inside it.
package exit

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const (
	// A gateway's mark and table end in the low half of its node address.
	markGateway               = 0x4793_0000
	gatewayBits               = 0xffff
	gatewayTable kernel.Table = 81000

	// beforeSteering comes after the node's tables, and before the gateway's and conntrack.
	beforeSteering nftables.ChainPriority = -295
)

// Role is a gateway's part, that of a site or of an exit, in each family.
type Role struct {
	parts []interface{ follow(linkstate.Change) }
}

// Start returns the gateway's role. With block in force, nothing leaves a site once it has returned.
func Start(k *kernel.Kernel, view *linkstate.View, plan addr.Plan, s config.Settings) (*Role, error) {
	r, families := &Role{}, []addr.Family{addr.IPv4}
	if plan.HasIPv6() {
		families = append(families, addr.IPv6)
	}
	for _, f := range families {
		t := tunnels{kernel: k, view: view, plan: plan, family: f, IP: nft.For(f)}
		if s.Uplink.Exit {
			r.parts = append(r.parts, newWays(t, s.Uplink.Interface))
		} else {
			r.parts = append(r.parts, newRelay(t, s))
		}
	}
	if !Blocks(s.Uplink) {
		return r, nil
	}
	return r, k.SetTableNow(blockTable(plan, dataplane.ClientDevices(s.Access), s.Uplink.Interface))
}

// Follow takes each change of the view.
func (r *Role) Follow(change linkstate.Change) {
	for _, part := range r.parts {
		part.follow(change)
	}
}

// Blocks reports whether a gateway is a site that lets no client out from its own address.
func Blocks(s config.Uplink) bool { return !s.Exit && s.WithoutExit == config.Block }

func markOf(gateway netip.Addr) []byte {
	return nft.Native(markGateway | addr.Uint32(gateway)&gatewayBits)
}

var (
	tunnelled = nft.UDPTo(wire.TunnelPort)
	untracked = nft.Ct(expr.CtKeySTATE).Masked(nft.Native(expr.CtStateBitUNTRACKED), nft.Native(expr.CtStateBitUNTRACKED))
)

// tunnels leads one family's packets that arrive on some devices to the gateway whose mark they have.
type tunnels struct {
	kernel *kernel.Kernel
	view   *linkstate.View
	plan   addr.Plan
	family addr.Family
	nft.IP

	devices []string
	// priority is that of the rules.
	priority int
	gateways []netip.Addr
}

func (t *tunnels) rule(device string, gateway netip.Addr) kernel.Rule {
	low := addr.Uint32(gateway) & gatewayBits
	return kernel.Rule{Family: t.family, Priority: t.priority, In: device, Mark: markGateway | low, Table: gatewayTable + kernel.Table(low)}
}

func (t *tunnels) set(gateways []netip.Addr) {
	self, anywhere := t.view.Self().Address, kernel.DefaultOf(t.family)
	for _, a := range t.gateways {
		for _, device := range t.devices {
			if rule := t.rule(device, a); !slices.Contains(gateways, a) {
				t.kernel.DeleteRule(rule)
				t.kernel.DeleteRoute(rule.Table, anywhere)
			}
		}
	}
	t.gateways = gateways
	for _, a := range gateways {
		for _, device := range t.devices {
			rule := t.rule(device, a)
			t.kernel.SetRule(rule)
			t.kernel.SetRoute(kernel.Route{Table: rule.Table, To: anywhere, Kind: kernel.Tunnelled, Next: a, Source: self})
		}
	}
}

// wraps reports whether the family is that of the tunnel, whose table marks arrivals for both.
func (t *tunnels) wraps() bool { return t.family == addr.IPv4 }

// elements is the wanted content of a set or a map, or a part of it.
type elements map[string][]byte

// replace wants next in place of e.
func (e elements) replace(k *kernel.Kernel, table nft.TableID, set string, next elements) elements {
	for key := range e {
		if _, stays := next[key]; !stays {
			k.DeleteElement(table, set, []byte(key))
		}
	}
	for key, value := range next {
		k.SetElement(table, set, []byte(key), value)
	}
	return next
}

func nodesChanged(c linkstate.Change) bool { return c.Topology || len(c.Nodes) > 0 }
