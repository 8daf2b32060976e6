package nat

import (
	"net/netip"
	"testing"

	"smesh/gateway/owner"
	"smesh/shared/addr"
)

func TestARestartReadsBackEveryShapeOfFlow(t *testing.T) {
	for client, remote := range map[string]string{"10.9.0.1": "203.0.113.9", "fd00:1:2:3::4": "2001:db8::9"} {
		family := addr.FamilyOf(netip.MustParseAddr(client))
		check := func(f owner.Flow) {
			if set, key := element(f); flowOf(family, set, key) != f {
				t.Errorf("%v came back as %v", f, flowOf(family, set, key))
			}
		}
		for _, f := range []owner.Flow{
			{Protocol: owner.TCP, ClientPort: 40000, RemotePort: 443},
			{Protocol: owner.UDP, ClientPort: 5060, RemotePort: 5061},
			{Protocol: owner.ICMPOf(family), ClientPort: 77},
			{Protocol: 47},
			{},
		} {
			f.Client, f.Remote = netip.MustParseAddr(client), netip.MustParseAddr(remote)
			check(f)
			if port, ok := f.Port(); ok {
				check(port)
			}
		}
	}
}
