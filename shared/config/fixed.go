package config

import (
	"fmt"
	"net/netip"
	"strings"

	"go.yaml.in/yaml/v3"

	"smesh/shared/addr"
)

// fixedLeases is the value of dhcp.fixed.
type fixedLeases struct{ field *[]FixedLease }

func (fixedLeases) expects() string { return "a list, each with mac, address and optionally name" }

func (f fixedLeases) show() string {
	if len(*f.field) == 0 {
		return "[]"
	}
	var b strings.Builder
	for _, lease := range *f.field {
		fmt.Fprintf(&b, "\n    - {mac: %s, address: %s", stationMAC.format(lease.MAC), lease.Address)
		if lease.Name != "" {
			fmt.Fprintf(&b, ", name: %s", quote(lease.Name))
		}
		b.WriteString("}")
	}
	return b.String()
}

func (f fixedLeases) set(node *yaml.Node, complain complaint) {
	*f.field = nil
	macs, addresses := map[addr.MAC]bool{}, map[netip.Addr]bool{}
	for _, item := range items(node) {
		if item.Kind != yaml.MappingNode {
			complain(item, fmt.Sprintf("found %s; expected %s", shape(item), f.expects()))
			return
		}
		lease, ok := readLease(item, complain)
		switch {
		case !ok:
		case macs[lease.MAC]:
			complain(item, fmt.Sprintf("%s has two leases; expected one", lease.MAC))
		case addresses[lease.Address]:
			complain(item, fmt.Sprintf("%s is given to two clients; expected one", lease.Address))
		case !addr.LeadsBlock(lease.Address):
			complain(item, fmt.Sprintf("found %s; expected the first host of a /29, like %s",
				lease.Address, addr.Block(lease.Address).Addr().Next()))
		default:
			macs[lease.MAC], addresses[lease.Address] = true, true
			*f.field = append(*f.field, lease)
		}
	}
}

func readLease(node *yaml.Node, complain complaint) (lease FixedLease, ok bool) {
	ok = true
	fail := func(part *yaml.Node, text string) { ok = false; complain(part, text) }
	fields := map[string]value{
		"mac":     one(&lease.MAC, stationMAC),
		"address": one(&lease.Address, hostAddress),
		"name":    one(&lease.Name, optional(nodeName)),
	}
	seen := map[string]bool{}
	for key, content := range pairs(node) {
		name := strings.ToLower(key.Value)
		switch {
		case fields[name] == nil:
			fail(key, fmt.Sprintf("found %s; expected mac, address or name", excerpt(key.Value)))
		case seen[name]:
			fail(key, name+" is repeated; expected it once in each lease")
		case !isEmpty(content):
			seen[name] = true
			fields[name].set(content, fail)
		}
	}
	if ok && (!seen["mac"] || !seen["address"]) {
		fail(node, "a lease is incomplete; expected both mac and address")
	}
	return lease, ok
}
