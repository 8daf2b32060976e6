package usage

import (
	"net/netip"
	"time"

	"github.com/google/nftables"

	"smesh/shared/addr"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

const (
	setSent     = "sent"
	setReceived = "received"
	// afterFilters leaves out what a firewall drops.
	afterFilters nftables.ChainPriority = 200
	// quiet is how long the kernel keeps the count of an address without traffic.
	quiet = time.Minute
)

// readings has the kernel's count for each address or /64.
type readings map[netip.Addr]Bytes

func table(f addr.Family) nft.TableID {
	return nft.TableID{Family: nft.For(f).TableFamily, Name: "smesh_usage"}
}

// meter wants the packets counted that are forwarded from and to some ports, the long way.
func meter(k *kernel.Kernel, f addr.Family, ports []dataplane.Port) {
	ip, t := nft.For(f), nft.Table{TableID: table(f), Lasting: true}
	for _, name := range []string{setSent, setReceived} {
		t.Sets = append(t.Sets, nftables.Set{Name: name, KeyType: ip.Address, Dynamic: true, HasTimeout: true, Timeout: quiet})
	}
	forward := nft.Chain{Name: "forward", Hook: nftables.ChainHookForward, Priority: afterFilters}
	for _, port := range ports {
		forward.Rules = append(forward.Rules,
			nft.Of(nft.In.Named(port.Device), nft.Tally(setSent, ip.SrcClient)),
			nft.Of(nft.Out.Named(port.Device), nft.Tally(setReceived, ip.DstClient)))
	}
	t.Chains = []nft.Chain{forward}
	k.SetTable(t)
}

func read(k *kernel.Kernel, spaces []addr.Space) (readings, error) {
	all := readings{}
	for _, space := range spaces {
		for _, set := range []string{setSent, setReceived} {
			elements, err := k.Elements(table(space.Family), set)
			if err != nil {
				return nil, err
			}
			for _, e := range elements {
				a, _ := netip.AddrFromSlice(e.Key)
				switch b := all[a]; {
				case e.Counter == nil:
				case set == setSent:
					all[a] = Bytes{e.Counter.Bytes, b.Down}
				default:
					all[a] = Bytes{b.Up, e.Counter.Bytes}
				}
			}
		}
	}
	return all, nil
}

// since returns what has been added. A count that has fallen has begun anew.
func (b Bytes) since(before Bytes) Bytes {
	if b.Up >= before.Up {
		b.Up -= before.Up
	}
	if b.Down >= before.Down {
		b.Down -= before.Down
	}
	return b
}
