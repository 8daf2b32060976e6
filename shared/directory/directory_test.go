package directory_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"smesh/shared/addr"
	"smesh/shared/directory"
	"smesh/shared/linkstate/sim"
	"smesh/shared/wire"
)

// town has 60 nodes, of which those at 26, 30 and 34 are gateways.
func town(t *testing.T, seed uint64, change ...func(*sim.City)) *sim.City {
	t.Helper()
	t.Parallel()
	c := sim.NewCity(seed, 12, 5)
	for _, f := range change {
		f(c)
	}
	for _, n := range c.Nodes {
		n.Start()
	}
	if c.Run(8 * time.Second); !c.Converged() {
		t.Fatal("the mesh has not converged")
	}
	return c
}

// finds returns an error unless a node has a client at its true router alone.
func finds(c *sim.City, n *sim.Node, w *sim.Walker) error {
	var at []string
	for _, claim := range n.View().DataGroup(w.Lease.MAC) {
		at = append(at, claim.Router.Name)
	}
	if want := c.Nodes[w.At].Name; !slices.Equal(at, []string{want}) {
		return fmt.Errorf("%s has %s at %v, want %s", n.Name, w.Lease.Name, at, want)
	}
	return nil
}

func mustFind(t *testing.T, c *sim.City, w *sim.Walker, nodes ...*sim.Node) {
	t.Helper()
	for _, n := range nodes {
		if err := finds(c, n, w); err != nil {
			t.Error(err)
		}
	}
}

func knowers(c *sim.City, w *sim.Walker) (routers int) {
	for _, n := range c.Nodes {
		if n.Running() && !n.Gateway && len(n.View().Claims(w.Lease.MAC)) > 0 {
			routers++
		}
	}
	return routers
}

func TestAMoveReachesOnlyThoseWhoNeedIt(t *testing.T) {
	c := town(t, 1)
	w, far := c.Join(0), c.Nodes[59]
	c.Run(time.Second)
	mustFind(t, c, w, c.Gateways...)
	c.Follow(far, w)
	c.Follow(c.Gateways[2], w)
	for _, to := range []int{1, 13, 14, 2, 3, 15} {
		c.Run(200 * time.Millisecond)
		old := c.Nodes[w.At]
		c.Move(w, to)
		c.Run(50 * time.Millisecond)
		mustFind(t, c, w, old, far, c.Gateways[0], c.Gateways[2])
	}
	c.Run(time.Minute)
	mustFind(t, c, w, c.Gateways...)
	if got := knowers(c, w); got != 6 {
		t.Errorf("%d routers know the client, want its own, four neighbours and the one that follows it", got)
	}
}

func TestANewQualityGoesOnlyToTheGateways(t *testing.T) {
	c := town(t, 1)
	w, follower := c.Join(0), c.Nodes[59]
	c.Run(time.Second)
	c.Follow(follower, w)
	c.Run(time.Second)
	lease, _ := c.Nodes[0].View().Lease(w.Lease.MAC)
	regraded := *lease.Client
	regraded.Quality = 50
	c.Nodes[0].Directory.Publish(c.Now, &regraded)
	c.Nodes[0].Poke()
	c.Run(15 * time.Second)
	for _, n := range append([]*sim.Node{follower}, c.Gateways...) {
		if seen, ok := n.View().Lease(w.Lease.MAC); !ok || (seen.Quality == 50) != n.Gateway {
			t.Errorf("%s has %+v", n.Name, seen.Client)
		}
	}
}

// Each leap is to a router whose gateway has had no time to hear of the last steps.
func TestAClientIsFoundAfterALeap(t *testing.T) {
	c := town(t, 2)
	w, far := c.Join(0), c.Nodes[53]
	c.Follow(far, w)
	c.Run(2 * time.Second)
	for _, leap := range []int{11, 48, 59, 5, 0} {
		for range 4 {
			c.Move(w, c.Beside(w.At))
			c.Run(50 * time.Millisecond)
		}
		c.Move(w, leap)
		c.Run(600 * time.Millisecond)
		mustFind(t, c, w, far, c.Nodes[leap])
	}
}

func TestFollowersFindAClientWhoseRouterHasDied(t *testing.T) {
	c := town(t, 3)
	w, far := c.Join(0), c.Nodes[59]
	c.Follow(far, w)
	c.Follow(c.Gateways[2], w)
	c.Run(2 * time.Second)
	c.Nodes[0].Crash()
	c.Move(w, 1)
	c.Run(400 * time.Millisecond)
	if lease, _ := c.Gateways[2].View().Lease(w.Lease.MAC); lease.Router.Name != "n1" {
		t.Errorf("the owner has the client at %s", lease.Router.Name)
	}
	c.Run(12 * time.Second)
	mustFind(t, c, w, far)
}

func TestLeasesOutlastRestartsAndLossesOfPower(t *testing.T) {
	c := town(t, 4)
	w := c.Join(0)
	c.Run(time.Second)
	for _, n := range []*sim.Node{c.Nodes[0], c.Gateways[0], c.Gateways[2]} {
		for _, stop := range []func(){n.Stop, n.Crash} {
			stop()
			c.Run(time.Second)
			n.Start()
			c.Run(10 * time.Second)
			mustFind(t, c, w, append(c.Gateways, c.Nodes[0], c.Nodes[1])...)
		}
	}
}

func TestAnEndedLeaseIsForgottenEverywhere(t *testing.T) {
	c := town(t, 5)
	w := c.Join(0)
	for _, to := range []int{1, 2, 3} {
		c.Run(100 * time.Millisecond)
		c.Move(w, to)
	}
	c.Run(100 * time.Millisecond)
	c.Nodes[3].Directory.Withdraw(c.Now, w.Lease.MAC)
	c.Nodes[3].Poke()
	c.Run(time.Second)
	for _, g := range c.Gateways {
		if claims := g.View().Claims(w.Lease.MAC); len(claims) > 0 {
			t.Errorf("%s still has a claim of %s", g.Name, claims[0].Router.Name)
		}
	}
	c.Run(time.Minute)
	for _, n := range c.Nodes {
		if files := n.Directory.Files(); len(files) > 0 {
			t.Errorf("%s keeps %d files", n.Name, len(files))
		}
	}
}

func TestRoutersLearnOfAnAddressThatTwoHaveGivenOut(t *testing.T) {
	c := town(t, 6)
	w := c.Join(0)
	twin := w.Lease
	twin.MAC[0] = 6
	c.Nodes[59].Directory.Publish(c.Now, &twin)
	c.Nodes[59].Poke()
	c.Run(time.Second)
	for _, n := range []*sim.Node{c.Nodes[0], c.Nodes[59]} {
		if got := len(n.View().LeasesNear(twin.Address)); got != 2 {
			t.Errorf("%s knows %d leases of the address, want both", n.Name, got)
		}
	}
}

func TestAQuestionBringsTheLeasesThatBearOnIt(t *testing.T) {
	c := town(t, 7)
	byAddress, byName, asker := c.Join(0), c.Join(1), c.Nodes[59]
	c.Run(time.Second)
	answers := 0
	ask := func(r wire.LeaseRequest, then func()) {
		asker.Directory.When(c.Now, r, func(time.Time) { answers++; then() })
		asker.Poke()
		c.Run(3 * time.Second)
	}
	ask(wire.LeaseRequest{Address: byAddress.Lease.Address.Next(), Name: "phone-1"}, func() {
		mustFind(t, c, byAddress, asker)
		mustFind(t, c, byName, asker)
	})
	c.Gateways[2].Stop() // a gateway that stalls delays a frame, and does not lose it
	ask(wire.LeaseRequest{Name: "nobody"}, func() {})
	if answers != 2 {
		t.Errorf("%d questions of 2 were answered", answers)
	}
}

func TestASilentRegistrarIsAskedAgainOnlyAboutTheOldest(t *testing.T) {
	const questions = 50
	c := town(t, 7)
	asker, answers := c.Nodes[59], 0
	c.Run(time.Minute)
	c.Gateways[2].Stop()
	asker.Frames = 0
	for i := range questions {
		asker.Directory.When(c.Now, wire.LeaseRequest{Name: addr.HostNameOf(fmt.Sprint("nobody-", i))}, func(time.Time) { answers++ })
	}
	asker.Poke()
	if c.Run(3 * time.Second); answers != questions || asker.Frames < questions || asker.Frames > questions*3/2 {
		t.Errorf("%d of %d questions ended, in %d frames", answers, questions, asker.Frames)
	}
}

func TestOneOldNodeOrNoGatewayBringsBackTheFlood(t *testing.T) {
	var old *sim.Node
	c := town(t, 8, func(c *sim.City) { old = c.Nodes[40]; old.Vote = wire.DirectoryNever })
	w := c.Join(0)
	expect := func(when string, routers int) {
		t.Helper()
		c.Run(directory.WantFor + 15*time.Second)
		if got := knowers(c, w); got != routers {
			t.Errorf("%s, %d routers know the client, want %d", when, got, routers)
		}
	}
	expect("with an old node", 57)
	c.AfterEvent = func() {
		if err := finds(c, c.Gateways[2], w); err != nil {
			t.Fatal("during the upgrade: ", err)
		}
	}
	old.Stop()
	old.Vote = wire.DirectoryIfLarge
	old.Start()
	expect("after its upgrade", 3)
	c.AfterEvent = nil
	for _, g := range c.Gateways {
		g.Crash()
	}
	expect("with no gateway", 57)
}

func TestEveryFollowerEndsUpRightOnBadLinks(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			c := town(t, seed)
			c.Faults = sim.Faults{UnicastLoss: 0.03, Duplicate: 0.05, Delay: 2 * time.Millisecond, Jitter: 10 * time.Millisecond}
			pick := func() int { return c.Random.IntN(len(c.Nodes)) }
			followers := map[*sim.Walker]*sim.Node{}
			for range 30 {
				w := c.Join(pick())
				followers[w] = c.Nodes[pick()]
				c.Follow(followers[w], w)
			}
			for round := range 400 {
				w := c.Walkers[c.Random.IntN(len(c.Walkers))]
				to := c.Beside(w.At)
				if round%5 == 0 {
					to = pick()
				}
				if c.Move(w, to); round%50 == 25 {
					n := append(c.Gateways, c.Nodes[w.At], c.Nodes[pick()])[c.Random.IntN(5)]
					[]func(){n.Stop, n.Crash}[c.Random.IntN(2)]()
					c.After(time.Second, n.Start)
				}
				c.Run(time.Duration(c.Random.IntN(100)) * time.Millisecond)
			}
			c.Run(5 * time.Second)
			for _, w := range c.Walkers { // it speaks, in case its router was down when it came
				if finds(c, c.Nodes[w.At], w) != nil {
					c.Move(w, w.At)
				}
			}
			c.Run(15 * time.Second)
			for w, follower := range followers {
				mustFind(t, c, w, follower, c.Nodes[w.At])
			}
			c.Run(20 * time.Second) // each loss of a late letter costs a round
			for w := range followers {
				mustFind(t, c, w, c.Gateways...)
			}
		})
	}
}
