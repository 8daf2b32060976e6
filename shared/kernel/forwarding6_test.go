package kernel

import (
	"errors"
	"fmt"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
)

func sh(script string) (string, error) {
	out, err := exec.Command("sh", "-ec", script).CombinedOutput()
	return string(out), err
}

// advertise has the far end of wan pose as its router.
func advertise() error {
	conn, err := icmp.ListenPacket("ip6:ipv6-icmp", "fe80::1%provider")
	if err != nil {
		return err
	}
	defer conn.Close()
	const lifetime = 200
	advertisement := []byte{byte(ipv6.ICMPTypeRouterAdvertisement), 7: lifetime, 15: 0}
	if err := conn.IPv6PacketConn().SetMulticastHopLimit(255); err != nil {
		return err
	}
	_, err = conn.WriteTo(advertisement, &net.IPAddr{IP: net.IPv6linklocalallnodes, Zone: "provider"})
	return err
}

func TestForwardingLeavesTheMachineAHost(t *testing.T) {
	for _, byDevice := range []bool{canForwardByDevice(), false} {
		t.Run(fmt.Sprint("by device ", byDevice), func(t *testing.T) {
			must := func(err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			run := isolate(t, `ip link set lo up; ip link add wan type veth peer provider; ip link add ours type veth peer lan
				cd /proc/sys/net/ipv6/conf; echo 1 >wan/accept_ra_from_local; echo 0 >provider/accept_ra
				for d in wan provider ours lan; do ip link set $d up; done; ip address add fe80::1/64 dev provider nodad`)
			hasRoute := func() bool { return strings.Contains(run("ip -6 route show default"), "dev wan proto ra") }
			learn := func() {
				t.Helper()
				for deadline := time.Now().Add(20 * time.Second); !hasRoute(); time.Sleep(20 * time.Millisecond) {
					if err := advertise(); time.Now().After(deadline) {
						t.Fatalf("no default route is learnt (%v)", err)
					}
				}
			}
			const state = "cd /proc/sys/net/ipv6/conf; grep . */*forwarding */accept_ra; ip -6 rule"
			learn()
			before, dir := run(state), t.TempDir()

			for range 2 { // the second is a restart
				k, err := Open(dir)
				must(err)
				k.byDevice = byDevice
				k.Forward6("ours")
				err = k.Apply()
				k.Adopt()
				must(errors.Join(err, k.Apply()))
				k.Close()
				if !hasRoute() {
					t.Fatal("the default route is gone")
				}
				forwards := func(device string) bool {
					_, err := sh("ip -6 route get 2001:db8::9 from 2001:db8:1::9 iif " + device)
					return err == nil && forwardAll.Number()+IPv6Switch(device, "force_forwarding").Number() > 0
				}
				if !forwards("ours") || forwards("lan") {
					t.Errorf("it forwards from ours: %t, and from lan: %t", forwards("ours"), forwards("lan"))
				}
				run("ip -6 route get 2001:db8::9; ip -6 route flush default")
				learn()
			}
			must(Cleanup(dir))
			if after := run(state); after != before || !hasRoute() {
				t.Errorf("after cleanup there is\n%swhere there was\n%s", after, before)
			}
		})
	}
}
