package clients_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/config"
)

func question() *dns.Msg { return new(dns.Msg).SetQuestion(lab.FarName, dns.TypeA) }

// misbehave, until the test ends, holds DNS connections, makes up 100 MACs a second,
// takes as many addresses and names, sends to unknown clients, and opens flows.
func misbehave(t *testing.T, c *lab.Client) {
	var flows net.PacketConn
	var held []dns.Conn
	must(t, c.Do(func() (err error) {
		for range 300 { // most are refused
			if conn, err := net.DialTimeout("tcp4", netip.AddrPortFrom(service, 53).String(), time.Second); err == nil {
				t.Cleanup(func() { _ = conn.Close() })
				held = append(held, dns.Conn{Conn: conn})
				_ = held[len(held)-1].WriteMsg(question())
			}
		}
		if len(held) == 0 {
			return errors.New("the client got no DNS connection at all")
		}
		flows, err = net.ListenPacket("udp4", ":0")
		return err
	}))
	own, other := radioOf(t, c), radioOf(t, c)
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	t.Cleanup(func() { stop(); running.Wait(); _ = flows.Close() })
	running.Go(func() {
		for i := 0; ctx.Err() == nil; i++ {
			hi, lo := byte(i>>8), byte(i)
			other.mac = addr.MAC{0x0a, 0xbd, 0, 0, hi, lo}
			other.send(dhcpv4.MessageTypeDiscover, rapid)
			own.send(dhcpv4.MessageTypeDiscover, rapid, asking(c.Addr()), dhcpv4.WithOption(dhcpv4.OptHostName(fmt.Sprint("name-", i))))
			own.broadcast(unix.ETH_P_ARP, slices.Concat([]byte{0, 1, 8, 0, 6, 4, 0, 1}, own.mac[:], []byte{10, 77, hi, lo}, make([]byte, 6), service.AsSlice()))
			_, _ = flows.WriteTo(nil, &net.UDPAddr{IP: net.IP{10, 78, hi, lo}, Port: 9})
			for port := range 5 {
				_, _ = flows.WriteTo(nil, &net.UDPAddr{IP: lab.FarAddr.AsSlice(), Port: 10000 + (5*i+port)%50000})
			}
			if turn := i % 300; turn < len(held) { // an idle one is soon closed
				_ = held[turn].WriteMsg(question())
			}
			time.Sleep(10 * time.Millisecond)
		}
	})
}

func TestWorstClientHarmsNoOther(t *testing.T) {
	inEveryMode(t, func(t *testing.T, mode config.Mode) {
		s := yard(mode, scenario.Settings{"uplink.max_flows_per_client": "2000", "access.max_clients": "200"},
			scenario.Client{Name: "rogue"}, scenario.Client{Name: "phone"}, scenario.Client{Name: "laptop", Manual: true})
		s.Nodes = append(s.Nodes, scenario.Node{Name: "far", At: scenario.Point{2000, 0}})
		s.Links = append(s.Links, scenario.Link{Between: [2]string{"b", "far"}, Wired: true}) // so that no packet trains measure it
		l := labtest.Start(t, s)
		rogue, phone, laptop := l.Clients[0], l.Clients[1], l.Clients[2]
		call := labtest.Call(t, phone, l.Far, meter.CallOptions{})
		misbehave(t, rogue)

		// The first seconds hold the burst that a real crowd is allowed.
		frames := l.Link("b", "far").CountFrames(8 * time.Second)
		kbit := float64(frames.Control.Bytes) * 8 / 1000 / frames.Elapsed.Seconds()
		if t.Logf("the third link carries %.1f kbit/s", kbit); kbit >= 50 {
			t.Error("want under 50")
		}

		began := time.Now()
		laptop.Start()
		must(t, l.Await(patience, func() error {
			if !laptop.Addr().IsValid() {
				return errors.New("the laptop has no lease")
			}
			return nil
		}))
		t.Logf("a lease took %v", time.Since(began).Round(time.Millisecond))
		must(t, labtest.Transfer(t, laptop, l.Far, meter.TransferOptions{RateMbit: 1}).Stop().Err)
		for _, network := range []string{"udp4", "tcp4"} {
			must(t, laptop.Do(func() error {
				client := dns.Client{Net: network, Timeout: 5 * time.Second} // a stub's patience
				answer, _, err := client.Exchange(question(), netip.AddrPortFrom(service, 53).String())
				if err != nil || len(answer.Answer) == 0 {
					t.Errorf("DNS by %s gave %v: %v", network, answer, err)
				}
				return nil
			}))
		}
		if up, down := call.Stop(); up.Stats().Lost+down.Stats().Lost > 0 {
			t.Errorf("the call lost %d packets up, and %d down", up.Stats().Lost, down.Stats().Lost)
		}
		a := l.Node("a")
		must(t, errors.Join(warns(a, "client-share", rogue.MAC.String()), warns(a, "client-churn", "")))
		for _, counter := range []string{"clients_refused", "leases_over_share", "searches_refused"} {
			if a.Count(counter) == 0 {
				t.Errorf("%s is 0", counter)
			}
		}
	})
}

func TestClientInjectsNoText(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, yard(config.Associated, nil, scenario.Client{Name: "rogue", Manual: true}))
	a, air := l.Node("a"), radioOf(t, l.Clients[0])
	air.lease(dhcpv4.WithOption(dhcpv4.OptHostName("evil\x1b[2J\nforged")))
	must(t, l.Await(patience, func() error {
		for range 250 {
			air.send(dhcpv4.MessageTypeInform, dhcpv4.WithClientIP(net.IP{10, 9, 9, 9}))
		}
		return warns(a, "access-flood", air.mac.String())
	}))
	outputs := []string{a.Log()}
	for _, command := range []string{"status", "clients"} {
		out, _ := a.Output(a.Command(command)) // a warning fails status
		outputs = append(outputs, out)
	}
	for _, out := range outputs {
		if !strings.Contains(out, "evil") || strings.Contains(out, "\x1b[2J") || strings.Contains(out, "\nforged") {
			t.Errorf("want the name, escaped, in %q", out)
		}
	}
}
