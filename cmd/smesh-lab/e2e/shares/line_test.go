package shares_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/bench/rates"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/node/control"
)

// lineMbit is slow enough for a busy machine to fill.
const lineMbit = 4

// awaitFairShare wants the neighbour's one transfer to match the hog's sixteen, and its call to pass both.
func awaitFairShare(t *testing.T, l *lab.Lab, direction meter.Direction) {
	t.Helper()
	labtest.Must(t, rates.AwaitOwner(l))
	hog, err := rates.Hog(l, direction)
	labtest.Must(t, err)
	own := labtest.Transfer(t, l.Client("neighbour"), l.Far, meter.TransferOptions{Direction: direction})
	call := labtest.Call(t, l.Client("neighbour"), l.Far, meter.CallOptions{})
	defer call.Stop()
	defer rates.Abandon(append(hog, own)...)
	labtest.Must(t, l.Await(patience, func() error {
		began := time.Now()
		got, err := rates.Mbit(l, 1500*time.Millisecond, []*meter.Transfer{own}, hog)
		up, down := call.Traces()
		delay := up.Between(began, time.Now()).Stats().MedianLatency + down.Between(began, time.Now()).Stats().MedianLatency
		if got[0] < 0.75*got[1] || got[1] < 0.75*got[0] || got[0]+got[1] < 0.6*lineMbit || delay > 170*time.Millisecond {
			return fmt.Errorf("in direction %v one transfer gets %.2f Mbit/s beside %.2f, and a call's round trip is %v", direction, got[0], got[1], delay)
		}
		return err
	}))
	awaitCongestion(t, l)
}

func awaitCongestion(t *testing.T, l *lab.Lab) {
	t.Helper()
	labtest.Must(t, l.Await(patience, func() error {
		status, err := l.Node("router").Status()
		if err == nil && !slices.ContainsFunc(status.Nodes, func(n control.Node) bool { return n.Name == "gw" && n.Uplink.Congested }) {
			err = fmt.Errorf("the router does not hear that the line is full: %+v", status.Nodes)
		}
		return err
	}))
}

func TestALineIsSharedByClient(t *testing.T) {
	t.Parallel()
	for name, exit := range map[string]bool{"direct": false, "inside WireGuard": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := labtest.Build(t, rates.CrowdedLine{Mbit: lineMbit, Shared: true, Exit: exit}.Scenario())
			gw := l.Node("gw")
			tc(t, gw, "qdisc add dev eth0 root handle 1: pfifo")
			labtest.Confine(t, l, labtest.WithoutBPF+",+bpf")
			before := tc(t, gw, "qdisc show")
			labtest.Must(t, l.Start())
			if out, err := gw.Output(gw.Command("status")); err != nil || !strings.Contains(out, "with HTB, 4 Mbit/s down") && !strings.Contains(out, "with CAKE, 4 Mbit/s down") {
				t.Errorf("status does not name the queue (%v):\n%s", err, out)
			}
			awaitFairShare(t, l, meter.Up)

			// One client is now the gateway's own, and what was deleted must come back.
			l.Client("neighbour").Roam(gw, lab.Roam{})
			labtest.Must(t, l.Client("neighbour").AwaitRouter(patience, gw))
			_, err := gw.Run("ip", "link", "delete", "smesh-q-down")
			labtest.Must(t, err)
			awaitFairShare(t, l, meter.Down)
			awaitWarning(t, l, gw, "not shared", false)
			ruleset, err := gw.Run("nft", "list", "ruleset")
			labtest.Must(t, err)
			fresh, err := l.Namespace()
			labtest.Must(t, err)
			labtest.Must(t, fresh.Nft(ruleset))

			if cleanUp(t, gw); tc(t, gw, "qdisc show") != before {
				t.Errorf("after cleanup the queues are\n%swant\n%s", tc(t, gw, "qdisc show"), before)
			}
		})
	}
}

func TestDoctorNamesALineThatQueuesBadly(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, rates.CrowdedLine{Mbit: 1}.Scenario())
	gw := l.Node("gw")
	flood := labtest.Call(t, l.Client("hog"), l.Far, meter.CallOptions{Direction: meter.Down, Size: 1200, Interval: 5 * time.Millisecond})
	labtest.Must(t, l.Await(patience, func() error {
		status, err := gw.Status()
		if err == nil && !slices.ContainsFunc(status.Nodes, func(n control.Node) bool { return n.Uplink != nil && n.Uplink.DepthMS > 200 }) {
			err = fmt.Errorf("no queue has been seen: %+v", status.Nodes)
		}
		return err
	}))
	flood.Stop()
	if out, err := gw.Output(gw.Command("doctor")); !strings.Contains(fmt.Sprint(out, err), "set uplink.down_mbit and uplink.up_mbit") {
		t.Errorf("doctor says (%v):\n%s", err, out)
	}

	tc(t, gw, "qdisc add dev eth0 ingress")
	gw.Configure(scenario.Settings{"uplink.up_mbit": "0.9"})
	gw.Restart()
	awaitWarning(t, l, gw, "not shared among clients: eth0: it has a queueing discipline of its owner's", true)
}
