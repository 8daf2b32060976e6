package doctor

import (
	"encoding/binary"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
)

// matchesIptables covers the matches that iptables-nft keeps in their old form
// and that ufw and Docker use to let traffic in.
func (p packet) matchesIptables(match *expr.Match) bool {
	switch info := match.Info.(type) {
	case *xt.Udp:
		return info.InvFlags == 0 && p.inPorts(info.SrcPorts, info.DstPorts)
	case *xt.Tcp:
		return info.InvFlags == 0 && info.FlagsMask == 0 && p.inPorts(info.SrcPorts, info.DstPorts)
	case *xt.AddrTypeV1:
		const invertDestination = 2
		return info.Source == 0 && (info.Dest&(1<<p.routeType()) != 0) != (info.Flags&invertDestination != 0)
	case *xt.ConntrackMtinfo3:
		const established, fresh, dnat, notTracked = 1 << 1, 1 << 3, 1 << 7, 1 << 8
		state := []uint16{untracked: notTracked, first: fresh, redirected: fresh | dnat, reply: established}[p.tracking]
		onlyState := xt.ConntrackFlags(info.MatchFlags)&^xt.ConntrackStateAlias == xt.ConntrackState
		return onlyState && (info.StateMask&state != 0) != (info.InvertFlags != 0)
	case *xt.Unknown:
		return match.Name == "icmp6" && len(*info) > 0 && (*info)[0] == echoRequest || match.Name == "multiport" && p.inMultiport(*info)
	}
	return match.Name == "comment"
}

func (p packet) inPorts(source, destination [2]uint16) bool {
	return source == [2]uint16{0, 65535} && destination[0] <= p.port && p.port <= destination[1]
}

// inMultiport reads a struct xt_multiport_v1, which the library leaves undecoded.
func (p packet) inMultiport(raw []byte) bool {
	var m struct {
		Direction, Count uint8
		Ports            [15]uint16
		StartsRange      [15]bool
		Invert           bool
	}
	const sourceOnly = 0
	if _, err := binary.Decode(raw, binary.NativeEndian, &m); err != nil || m.Direction == sourceOnly {
		return false
	}
	ports := m.Ports[:min(int(m.Count), len(m.Ports))]
	for i, port := range ports {
		if port == p.port || m.StartsRange[i] && i+1 < len(ports) && port < p.port && p.port < ports[i+1] {
			return !m.Invert
		}
	}
	return m.Invert
}
