package gateway

import (
	"errors"
	"regexp"
	"syscall"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/gateway/owner"
)

func TestDeletedStateIsRepairedAndLeaksNothing(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, islands())
	for _, n := range l.Nodes {
		must(t, n.Sysctl("net.ipv4.conf.all.rp_filter", "1"))
		// Another firewall keeps connection tracking on while our rules are gone.
		must(t, n.Nft("table ip other { chain forward { type filter hook forward priority 0; ct state invalid counter; }; }"))
	}
	m := ready(t, l)
	roamed := m.call(meter.CallOptions{Interval: 2 * time.Millisecond})
	m.goEast()
	for _, damage := range [][]string{
		{"nft", "delete", "table", "ip", "smesh_gateway"},
		{"ip", "link", "del", "smesh-wire"},
		{"ip", "link", "del", "smesh-wg"},
		{"ip", "rule", "del", "priority", "4795"},
	} {
		for _, gateway := range m.Gateways() {
			began := time.Now()
			m.run(gateway, damage...)
			m.flowing(roamed)
			took := time.Since(began).Round(time.Millisecond)
			t.Logf("%s: %v: flowing after %s", gateway.Name, damage, took)
			// A machine that takes longer over a repair has rightly given the owner up meanwhile.
			if up, _ := roamed.Traces(); took < owner.Grace && up.Between(began, time.Now()).Stats().WrongSource > 0 {
				t.Error("the call changed its address")
			}
		}
	}
	m.intact(m.transfer(meter.Down))
	labtest.NoWrongSource(t, m.Lab)
}

// The kernel runs a deleted table's chains for a moment, so the packets are close
// together. A flow is at risk only once: after that, the kernel tracks it untranslated.
func TestDeletingTheTableUnderARoamedCallStartsNoFlow(t *testing.T) {
	m := start(t, island())
	for range 8 {
		call := m.call(meter.CallOptions{Interval: 200 * time.Microsecond})
		m.goEast()
		m.flowing(call)
		m.run(m.east, "nft", "delete", "table", "ip", "smesh_gateway")
		m.flowing(call)
		call.Stop()
		labtest.NoWrongSource(t, m.Lab, call)
		m.goWest()
	}
}

// unrepaired does damage, and keeps the daemon from mending it until a packet
// that matches has come to a hook.
func (m *mesh) unrepaired(gateway *lab.Node, damage, hook, match string) {
	m.t.Helper()
	must(m.t, gateway.Daemon().Signal(syscall.SIGSTOP))
	m.run(gateway, "sh", "-ec", damage)
	must(m.t, gateway.Nft("table ip seen { counter hits {}; chain c { type filter hook "+hook+" priority -5; "+match+" counter name hits; }; }"))
	must(m.t, m.Await(patience, func() error {
		hits, err := gateway.Counter("seen", "hits")
		if hits == 0 {
			err = errors.Join(errors.New("no packet has met the damage"), err)
		}
		return err
	}))
	must(m.t, gateway.Daemon().Signal(syscall.SIGCONT))
	must(m.t, gateway.Nft("delete table ip seen"))
}

func TestAFlushOfAllRulesResetsNoDownload(t *testing.T) {
	m := start(t, island())
	call, download := m.call(meter.CallOptions{}), m.transfer(meter.Down)
	m.advancing(download)
	const flush = "nft flush ruleset"
	m.unrepaired(m.west, flush, "prerouting", "ip protocol tcp")
	m.goEast()
	for _, gateway := range m.Gateways() {
		m.advancing(download)
		m.unrepaired(gateway, flush, "prerouting", "ip protocol tcp")
		m.flowing(call)
	}
	m.intact(download)
	labtest.NoWrongSource(t, m.Lab, call)
}

// A gateway is in this state for a moment as it starts after a reboot.
func TestATunnelledReplyNeverLeavesByTheUplink(t *testing.T) {
	m := start(t, island())
	call := m.call(meter.CallOptions{})
	m.goEast()
	m.flowing(call)
	m.unrepaired(m.east, "ip route del table 4790 "+m.phone.Addr().String()+"; ip route flush table 4800",
		"postrouting", "iifname smesh0 oifname eth0")
	m.flowing(call)
	labtest.NoWrongSource(t, m.Lab, call)
}

// A packet is in this state if the sets change between two hooks.
func TestARoamedPacketThatMissesItsEntryStartsNoFlow(t *testing.T) {
	m := start(t, island())
	m.missEntry("")
}

// The kernel unhooks a deleted table's chains one by one, in the order in which it lists them.
func TestARoamedPacketThatMeetsHalfADeletedTableStartsNoFlow(t *testing.T) {
	m := start(t, island())
	listing := m.run(m.east, "nft", "list", "table", "ip", "smesh_gateway")
	var gone string
	for _, chain := range regexp.MustCompile(`chain (\w+) \{\s+type \w+ hook (?:forward|postrouting)`).FindAllStringSubmatch(listing, -1) {
		if gone += "; flush chain ip smesh_gateway " + chain[1]; chain[1] == "forward" {
			m.missEntry(gone)
			return
		}
	}
	t.Fatal("no chain admits flows:\n" + listing)
}

// missEntry has a roamed call's packets pass for new ones of a settled client, and meet further damage.
func (m *mesh) missEntry(damage string) {
	t := m.t
	t.Helper()
	call := m.call(meter.CallOptions{})
	m.goEast()
	m.flowing(call)
	must(t, m.Await(patience, func() error {
		_, err := m.east.Run("nft", "get element ip smesh_gateway settled { "+m.phone.Addr().String()+" }")
		return err
	}))
	m.unrepaired(m.east, "nft 'flush chain ip smesh_gateway roamed"+damage+"'", "forward", "oifname eth0 ip daddr "+lab.FarAddr.String())
	m.flowing(call)
	labtest.NoWrongSource(t, m.Lab, call)
}
