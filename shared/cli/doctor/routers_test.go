package doctor

import (
	"net"
	"testing"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
)

func TestRivalIPv6Router(t *testing.T) {
	e := healthyGateway(t)
	e.rivalRouter(t.Context(), e.Access.Interface)
	wantFault(t, e.findings, OK, "")

	// With forwarding on, the kernel takes solicitations, and checks them.
	sh(t, "cd /proc/sys/net/ipv6/conf/far-wlan0; echo 0 >disable_ipv6; echo 1 >forwarding; ip address add fe80::9/64 dev far-wlan0 nodad")
	rival, err := icmp.ListenPacket("ip6:ipv6-icmp", "::")
	if err != nil {
		t.Fatal(err)
	}
	defer rival.Close()
	link, err := net.InterfaceByName("far-wlan0")
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		for message := make([]byte, 1500); ; {
			if _, _, err := rival.ReadFrom(message); err != nil {
				return
			} else if message[0] == byte(ipv6.ICMPTypeRouterSolicitation) {
				advertisement := []byte{byte(ipv6.ICMPTypeRouterAdvertisement), 15: 0}
				_, _ = rival.IPv6PacketConn().WriteTo(advertisement, &ipv6.ControlMessage{IfIndex: link.Index}, &net.IPAddr{IP: net.IPv6linklocalallnodes})
			}
		}
	}()
	e.findings = nil
	e.rivalRouter(t.Context(), e.Access.Interface)
	wantFault(t, e.findings, Fail, link.HardwareAddr.String())
}
