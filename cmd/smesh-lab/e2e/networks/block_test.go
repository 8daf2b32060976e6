package networks_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

func arrivals(calls ...*meter.Call) func() int64 {
	return func() (n int64) {
		for _, call := range calls {
			up, down := call.Traces()
			for _, p := range append(up, down...) {
				n += int64(p.Copies)
			}
		}
		return n
	}
}

func TestABlockHoldsEverywhereUntilItIsLifted(t *testing.T) {
	t.Parallel()
	l := site(t, config.Associated, scenario.Settings{"networks": rules, "mesh.fast_path": "always"},
		place{"phone", "middle", staffNetwork}, place{"laptop", "east", staffNetwork})
	start(t, l)
	phone, laptop, west, middle, east := l.Clients[0], l.Clients[1], l.Nodes[0], l.Nodes[1], l.Nodes[2]
	says := func(n *lab.Node, want string, args ...string) {
		t.Helper()
		if out, _ := command(n, args...); !strings.Contains(out, want) {
			t.Fatalf("%s on %s: want %q in:\n%s", args, n.Name, want, out)
		}
	}
	calls := []*meter.Call{labtest.Call(t, phone, laptop, meter.CallOptions{})}
	for _, f := range families {
		calls = append(calls, labtest.Call(t, phone, l.Far.In(f), meter.CallOptions{Interval: 5 * time.Millisecond}))
	}
	bystander, arrived := labtest.Call(t, laptop, l.Far, meter.CallOptions{}), arrivals(calls...)
	says(west, "no client is known", "block", "nobody")
	says(west, "no blocked client", "unblock", "phone")

	logged, began := middle.Log(), time.Now()
	says(west, "phone ("+phone.MAC.String()+") is blocked", "block", "Phone")
	t.Log("the last packet arrived after", awaitStill(t, l, "the phone's traffic", arrived).Sub(began))
	before := arrived()
	says(west, "blocked already", "block", phone.Addr6().String())
	must(t, labtest.AwaitCall(l, bystander))
	if strings.Count(middle.Log(), "running") != strings.Count(logged, "running") {
		t.Error("the router restarted")
	}
	bystander.Stop()

	// It lasts through an edit by a gateway that knows no blocks, and through restarts.
	east.Configure(scenario.Settings{"networks": "", "access.networks": "", "uplink.check": "[" + lab.FarAddr.String() + "]"})
	east.RunReleased(true)
	east.Restart()
	restarts := strings.Count(middle.Log(), "running")
	must(t, l.Await(patience, func() error { return errOf(publish(t, east, "dhcp: {lease_time: 2h}")) }))
	must(t, l.Await(patience, func() error {
		if strings.Count(middle.Log(), "running") == restarts {
			return errors.New("middle has not taken the settings")
		}
		return nil
	}))
	east.RunReleased(false)
	for _, n := range l.Nodes {
		n.Restart()
	}
	must(t, l.AwaitMesh(patience, l.Nodes...))
	says(west, phone.MAC.String(), "blocked")
	if _, err := phone.Run("busybox", "udhcpc", "-fqn", "-t", "1", "-T", "1", "-i", lab.AccessInterface, "-s", "/bin/true"); err == nil || arrived() != before {
		t.Errorf("the blocked phone got a lease (%v), or %d packets", err, arrived()-before)
	}

	must(t, l.Await(patience, func() error { return errOf(command(east, "unblock", phone.Addr().String())) }))
	for _, f := range families {
		must(t, l.Await(patience, func() error { return ping(phone, l.Far.In(f).Addr()) }))
	}
	says(east, "[]", "blocked", "--json")
	says(east, "is blocked", "block", "phone") // it has kept its name
}
