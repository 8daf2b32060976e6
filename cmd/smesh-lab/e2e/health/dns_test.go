package health

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

func TestAnswersArriveAsTheyWereGiven(t *testing.T) {
	m := build(t, alone()).start()
	// The resolver gives the query back with a record that no parser would accept.
	cases := map[string]struct {
		kind  uint16
		rcode byte
		size  int
		delay time.Duration
	}{
		"unknown.": {kind: 65400, size: 9}, "https.": {kind: dns.TypeHTTPS, size: 1}, "signed.": {kind: dns.TypeRRSIG, size: 3500},
		"odd.": {kind: dns.TypeA, rcode: 11}, "refused.": {kind: dns.TypeA, rcode: dns.RcodeRefused}, "slow.": {kind: dns.TypeA, size: 4, delay: 10 * time.Second},
	}
	given := func(query []byte) ([]byte, time.Duration) {
		name, _, _ := dns.UnpackDomainName(query, 12)
		c := cases[strings.ToLower(name)]
		record := []byte{0xc0, 12, byte(c.kind >> 8), byte(c.kind), 0, 1, 0, 0, 0, 1, byte(c.size >> 8), byte(c.size)}
		answer := slices.Concat(withRcode(c.rcode)(query), record, bytes.Repeat([]byte{0xff}, c.size))
		answer[11]++
		return answer, c.delay
	}
	m.resolver.set(func(query []byte) []byte {
		answer, delay := given(query)
		time.Sleep(delay)
		return answer
	})
	results, asked := make(chan error), 0
	for name, c := range cases {
		q := new(dns.Msg).SetQuestion(strings.ToUpper(name), c.kind).SetEdns0(4096, true)
		q.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_LOCAL{Code: 65001, Data: []byte("kept")}}
		query, err := q.Pack()
		must(t, err)
		want, _ := given(query)
		for _, network := range []string{"udp", "tcp"} {
			for _, server := range []netip.Addr{service, m.phone.Addr().Next()} {
				asked++
				go func() {
					got, err := exchange(m.phone, network, server, query, patience)
					if !bytes.Equal(got, want) {
						err = fmt.Errorf("%s by %s from %s: got %.40x (%w), want %.40x", name, network, server, got, err, want)
					}
					results <- err
				}()
			}
		}
	}
	for range asked {
		if err := <-results; err != nil {
			t.Error(err)
		}
	}
}

func TestAClientCannotUseUpTheServer(t *testing.T) {
	s := alone()
	s.Clients = append(s.Clients, scenario.Client{Name: "greedy", Address: netip.MustParseAddr("10.44.0.5")})
	m := build(t, s).start()
	greedy := m.Client("greedy")
	var held []net.Conn
	for i := range 4 {
		own := fmt.Sprintf("10.44.%d.5", i)
		m.run(greedy.Namespace, "ip address replace "+own+"/32 dev wlan0", "ip route replace default via 10.0.0.1 dev wlan0 onlink src "+own)
		m.await(func() error { return resolve(greedy, "udp", service) })
		for range 150 {
			if conn, err := dial(greedy.Namespace, "tcp", "10.0.0.1:53"); err == nil {
				defer conn.Close()
				held = append(held, conn)
			}
		}
	}
	must(t, m.Await(2*time.Second, func() error {
		open, err := m.west.Run("ss", "-Htn", "state", "established", "sport", "4753")
		if n := strings.Count(open, "\n"); n > 32 || len(held) < 32 {
			return fmt.Errorf("the station holds %d connections of %d", n, len(held))
		}
		return err
	}))
	m.warns(m.west, "dns_refused", greedy.MAC.String())
	m.resolver.set(func(query []byte) []byte {
		if bytes.Contains(query, []byte("hangs")) {
			return nil
		}
		return prompt(query)
	})
	flood, err := dial(greedy.Namespace, "udp", "10.0.0.1:53")
	must(t, err)
	defer flood.Close()
	m.await(func() error {
		for range 100 {
			_, _ = flood.Write(question("hangs."))
		}
		if refused := m.west.Count("dns_refused"); refused < 2000 {
			return fmt.Errorf("%d refusals", refused)
		}
		return nil
	})
	for _, network := range []string{"udp", "tcp"} {
		_, err := exchange(m.phone, network, service, question(lab.FarName), 5*time.Second)
		must(t, errors.Join(err, m.Await(5*time.Second, func() error { return resolve(m.phone, network, service) })))
	}
}

func TestTheOfferedServerIsOnTheClientsLink(t *testing.T) {
	t.Parallel()
	for _, mode := range []config.Mode{config.Associated, config.Steered, config.Beacon} {
		t.Run(string(mode), func(t *testing.T) {
			s := pair()
			s.Mode = mode
			s.Settings = scenario.Settings{"mesh.fast_path": "always"}
			s.Clients = append(s.Clients, scenario.Client{Name: "laptop", At: s.Nodes[2].At})
			m := build(t, s)
			m.west.RunReleased(mode == config.Associated)
			m.start()
			for _, c := range m.Clients {
				onLink := c.Addr().Next()
				m.await(func() error { return resolve(c, "udp", service) })
				if offer := fmt.Sprint("dns ", onLink, " ", service); !strings.Contains(m.Logs(1000), offer) {
					t.Errorf("%s was not offered %s", c.Name, offer)
				}
				m.run(c.Namespace, "ip route add blackhole 10.0.0.0/8") // a VPN's claim
				m.await(func() error { return errors.Join(resolve(c, "udp", onLink), resolve(c, "tcp", onLink)) })
				m.run(c.Namespace, "busybox ping -c1 -W10 "+onLink.String())
			}
		})
	}
}

func TestTheFirstServerAnswersAtAReleasedRouter(t *testing.T) {
	s := alone()
	s.Nodes = append(s.Nodes, scenario.Node{Name: "old", At: scenario.Point{1000, 0}})
	s.Links = scenario.Chain("west", "router", "old")
	m := build(t, s)
	m.Node("old").RunReleased(true)
	m.start()
	if lease := m.Logs(100); !strings.Contains(lease, "dns 10.0.0.1 "+m.phone.Addr().Next().String()) {
		t.Errorf("10.0.0.1 is not offered first:\n%s", lease)
	}
	m.phone.Roam(m.Node("old"), lab.Roam{})
	must(t, m.phone.AwaitRouter(patience, m.Node("old")))
	m.resolves()
	m.phone.Roam(m.Node("router"), lab.Roam{})
	m.await(func() error { return resolve(m.phone, "udp", m.phone.Addr().Next()) })
}
