package nat

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"smesh/gateway/owner"
	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
)

// element returns the map that a flow belongs in, and its key there.
func element(f owner.Flow) (set string, key []byte) {
	client, remote, protocol := f.Client.AsSlice(), f.Remote.AsSlice(), []byte{byte(f.Protocol)}
	switch {
	case f.IsHost():
		return mapSticky, nft.Key(client, remote)
	case f.IsGroup():
		return mapPorts, nft.Key(client, protocol, nft.Port(f.ClientPort))
	case f.Protocol == owner.TCP || f.Protocol == owner.UDP:
		return mapOwners, nft.Key(client, remote, protocol, nft.Port(f.ClientPort), nft.Port(f.RemotePort))
	case f.IsPing():
		return mapEchoes, nft.Key(client, remote, nft.Port(f.ClientPort))
	}
	return mapPortless, nft.Key(client, remote, protocol)
}

// flowOf is the inverse of element.
func flowOf(family addr.Family, set string, key []byte) owner.Flow {
	key = slices.Concat(key, make([]byte, 32)) // what a key lacks is zero
	second, rest := key[family.Size():], key[2*family.Size():]
	f := owner.Flow{Client: family.Read(key), Remote: family.Read(second)}
	switch set {
	case mapPorts:
		f.Remote, f.Protocol, f.ClientPort = family.Unspecified(), owner.Protocol(second[0]), binary.BigEndian.Uint16(second[4:])
	case mapEchoes:
		f.Protocol, f.ClientPort = owner.ICMPOf(family), binary.BigEndian.Uint16(rest)
	default:
		f.Protocol, f.ClientPort, f.RemotePort = owner.Protocol(rest[0]), binary.BigEndian.Uint16(rest[4:]), binary.BigEndian.Uint16(rest[8:])
	}
	return f
}

// Inherited returns the flows that an earlier run left forwarded, with their
// owners' node addresses.
func (n *NAT) Inherited() map[owner.Flow]netip.Addr {
	flows := map[owner.Flow]netip.Addr{}
	for _, set := range []string{mapOwners, mapEchoes, mapPortless, mapSticky, mapPorts} {
		elements, _ := n.kernel.Elements(n.table(tableName), set) // on a first run there is no table
		for _, e := range elements {
			if len(e.Val) == 4 {
				flows[flowOf(n.Family, set, e.Key)] = addr.Add(n.nodes.Addr(), binary.NativeEndian.Uint32(e.Val)&ownerBits)
			}
		}
	}
	return flows
}
