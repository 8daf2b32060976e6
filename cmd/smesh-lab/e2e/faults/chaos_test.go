package faults_test

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/linkstate/medium"
	"smesh/shared/node/control"
)

var (
	chaosTime = flag.Duration("chaos", 25*time.Second, "how long TestChaos goes on")
	chaosSeed = flag.Uint64("seed", 1, "the seed of TestChaos")

	families = []addr.Family{addr.IPv4, addr.IPv6}
)

// ring has three gateways and four routers, Wi-Fi hops and three unlike lines.
// Every connection begins at gw-1, whose daemon is killed like any other,
// but whose machine stays up. Every other client talks IPv6.
func ring() scenario.Scenario {
	s := scenario.Scenario{Mode: config.Associated}
	names := []string{"gw-1", "r-1", "r-2", "gw-2", "r-3", "gw-3", "r-4"}
	for i, name := range names {
		n := scenario.Node{Name: name, At: scenario.Point{float64(1000 * i), 0}}
		if i%2 == 1 || i == 0 { // the calls alone would make no node busy
			n.Settings = scenario.Settings{"mesh.fast_path": "always"}
		}
		if strings.HasPrefix(name, "gw") {
			n.Uplink = &scenario.Uplink{IPv6: true}
		}
		s.Nodes = append(s.Nodes, n)
	}
	s.Links = scenario.Chain(append(names, names[0])...)
	for i := range 4 {
		s.Clients = append(s.Clients, scenario.Client{Name: fmt.Sprint("client-", i)})
	}
	s.Nodes[3].Uplink.Profile, s.Nodes[5].Uplink.Profile = medium.DSL, medium.LTE
	return s.Over(medium.WiFi, medium.Fibre)
}

// footprint is what must not grow.
type footprint struct {
	control.Runtime
	// kernel lists the routes, rules and elements that the node and the agent keep.
	kernel []string
}

func measure(n *lab.Node) (footprint, error) {
	status, err := n.Status()
	if err != nil {
		return footprint{}, err
	}
	out, err := n.Run("sh", "-ec", `ip -4 route show table all proto 79; ip -6 route show table all proto 79; ip rule; ip -6 rule; ip -4 neighbour show nud permanent
		for set in nodes clients leased served; do nft list set ip smesh $set | tr , '\n'; done`)
	// A gateway whose uplink has once been down keeps three lines of its own way through the mesh.
	own := func(line string) bool {
		return slices.Contains(strings.Fields(line), fmt.Sprint(dataplane.OnlineTable))
	}
	return footprint{status.Runtime, slices.DeleteFunc(strings.Split(out, "\n"), own)}, err
}

// atRest measures the nodes once a mesh that has just started has stopped growing.
func atRest(t *testing.T, l *lab.Lab) map[*lab.Node]footprint {
	all := map[*lab.Node]footprint{}
	must(t, l.Await(patience, func() (growing error) {
		must(t, l.Sleep(time.Second))
		for _, n := range l.Nodes {
			now, err := measure(n)
			if must(t, err); len(now.kernel) > len(all[n].kernel) {
				all[n], growing = now, fmt.Errorf("%s keeps growing", n.Name)
			}
		}
		return growing
	}))
	return all
}

func TestChaos(t *testing.T) {
	t.Parallel()
	chaos(t, labtest.Start(t, ring()), "gw-1")
}

// Under an exit every site may lose its power or its line, and no connection may notice.
// Half the clients are guests, whom staff reach and who must never reach staff.
func TestChaosUnderAnExit(t *testing.T) {
	t.Parallel()
	s := ring()
	for _, n := range s.Nodes {
		if n.Uplink != nil {
			n.Uplink.NAT = true
		}
	}
	s.Nodes = append(s.Nodes, scenario.Node{Name: "exit", Relay: true, Uplink: &scenario.Uplink{Exit: true, IPv6: true}})
	s.Settings = scenario.Settings{"uplink.without_exit": "block", "networks": "[{name: guest, isolate: true}, {name: default, reach: [guest]}]"}
	l := labtest.Build(t, s)
	for _, n := range l.Routers() {
		n.AddNetwork("guest")
	}
	staff, guests := l.Clients[:2], l.Clients[2:]
	for _, c := range guests {
		c.Join(c.Associated(), "guest")
	}
	must(t, l.Start())
	var visits []*meter.Transfer
	for i, family := range families {
		must(t, errors.Join(staff[i].AwaitAddr6(patience), guests[i].AwaitAddr6(patience)))
		visits = append(visits, labtest.Transfer(t, staff[i], guests[i].In(family), meter.TransferOptions{RateMbit: 0.05}))
		trespass(t, l, guests[i], staff[i], family)
	}
	chaos(t, l, "exit")
	for _, visit := range visits {
		must(t, visit.Stop().Err)
	}
	if harm := l.Harm(); harm != (lab.Harm{}) {
		t.Errorf("%+v", harm)
	}
}

// trespass has one client ping another until the test ends, and fails it if a ping arrives.
func trespass(t *testing.T, l *lab.Lab, from, to *lab.Client, family addr.Family) {
	must(t, to.Nft(`table inet seen { counter pings {}; chain in { type filter hook input priority 0
		icmp type echo-request counter name pings; icmpv6 type echo-request counter name pings; }; }`))
	pinger, err := l.Spawn(from.Namespace, "ping", exec.Command("busybox", "ping", "-q", "-i", "0.1", to.In(family).Addr().String()))
	must(t, err)
	t.Cleanup(func() {
		if arrived, err := to.Counter("seen", "pings"); arrived > 0 || err != nil || !pinger.Running() {
			t.Errorf("%d pings of %s reached %s (%v); still sending: %v", arrived, from.Name, to.Name, err, pinger.Running())
		}
	})
}

// chaos spares the machine that owns the connections.
func chaos(t *testing.T, l *lab.Lab, spared string) {
	random, owner, routers := rand.New(rand.NewPCG(*chaosSeed, 0)), l.Node(spared), l.Routers()
	kinds := 4
	if owner.IsExit() {
		kinds++
	}
	var connections []traffic
	for i, c := range l.Clients {
		family := families[i%2]
		must(t, errors.Join(c.AwaitAddr6(patience), c.AwaitGatewayIn(family, patience, owner)))
		connections = append(connections, trafficWith(t, l, c, l.Far.In(family)))
	}
	before := atRest(t, l)

	pause := func(most time.Duration) { must(t, l.Sleep(time.Duration(random.Int64N(int64(most))))) }
	roam := func() {
		l.Clients[random.IntN(len(l.Clients))].Roam(routers[random.IntN(len(routers))], lab.Roam{Gap: lab.WalkGap, NoUpdate: random.IntN(4) == 0})
	}
	faults := 0
	for end := time.Now().Add(*chaosTime); time.Now().Before(end); faults++ {
		var mend func()
		switch n := l.Nodes[random.IntN(len(l.Nodes))]; random.IntN(kinds) {
		case 0:
			n.Kill()
			mend = func() { n.Start(); must(t, l.Await(patience, func() error { _, err := n.Status(); return err })) }
		case 1:
			if n == owner {
				continue
			}
			n.Kill()
			n.Silence(true)
			_, err := n.Output(n.Command("cleanup")) // as a loss of power would
			must(t, err)
			mend = func() { n.Silence(false); n.Start() }
		case 4:
			sites := slices.DeleteFunc(l.Gateways(), (*lab.Node).IsExit)
			line := sites[random.IntN(len(sites))].Uplink
			line.SetDark(true)
			mend = func() {
				for _, x := range connections {
					x.flows() // by another line
				}
				line.SetDark(false)
			}
		default: // two cuts part the ring
			cuts := []*lab.Link{l.Links[random.IntN(len(l.Links))], l.Links[random.IntN(len(l.Links))]}
			set := func(loss float64) { cuts[0].SetLoss(loss); cuts[1].SetLoss(loss) }
			set(1)
			mend = func() { set(0) }
		}
		roam()
		pause(time.Second)
		roam()
		mend()
		must(t, l.AwaitMesh(patience, l.Nodes...))
		pause(500 * time.Millisecond)
	}

	for _, c := range l.Clients {
		c.Roam(routers[0], lab.Roam{})
		must(t, c.AwaitRouter(patience, routers[0]))
	}
	t.Logf("seed %d: %d faults in %v", *chaosSeed, faults, *chaosTime)
	// A call may be claimed for a moment while its owner's daemon is dead, so its sources are not checked.
	for _, x := range connections {
		x.flows()
		must(t, x.download.Stop().Err)
	}
	if forged := l.Internet.Forged(); forged > 0 {
		t.Errorf("%d packets left an uplink under a private address", forged)
	}
	for n, old := range before {
		must(t, l.Await(patience, func() error {
			// A heap swings between collections, and a goroutine or two come and go with requests.
			now, err := measure(n)
			if err == nil && (len(now.kernel) > len(old.kernel) || now.Goroutines > old.Goroutines+8 || now.HeapBytes > 2*old.HeapBytes+16<<20) {
				err = fmt.Errorf("%s has grown from %+v to %+v, or in the kernel:\n%s", n.Name, old.Runtime, now.Runtime, cmp.Diff(old.kernel, now.kernel))
				for range 200 { // an idle daemon collects its garbage only every two minutes
					_, _ = n.Status()
				}
			}
			return err
		}))
	}
}
