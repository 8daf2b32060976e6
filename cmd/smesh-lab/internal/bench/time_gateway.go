package bench

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
)

// gatewayChange times a client's first packet at a gateway that does not own its
// flows. The packet is held until the owner has listed them all.
func gatewayChange(r *Run) error {
	counts := []int{5, size(r, 5000, 500)}
	ledgers := newLedgers(len(counts))
	table := report.Table{Header: []string{"flows", "first packet to forwarding, ms", "wired round trip, ms"}}
	var series []report.Series
	changeAll := func(i int) error {
		return r.Start(routerIslands(), func(l *lab.Lab) error { return changeGateways(l, counts[i], size(r, 15, 1), ledgers[i]) })
	}
	if err := together(len(counts), changeAll); err != nil {
		return err
	}
	for i, g := range ledgers {
		table.Add(counts[i], g.get(outageMS), g.get("round trip"))
		series = append(series, g.get(outageMS).Series(fmt.Sprint(counts[i], " flows"), report.Dots))
	}
	r.Add(report.Section{Title: "Change of gateway", Table: table, Plots: dotPlot("From the first packet to forwarding", "ms", series...)})
	few, many, wire := ledgers[0].get(outageMS).Median(), ledgers[1].get(outageMS).Median(), ledgers[0].get("round trip").Median()
	r.Target(few <= wire+5, "change of gateway: a wired round trip plus 5 ms", "%s ms, with a round trip of %s", figure(few), figure(wire))
	r.Target(many < 100, fmt.Sprintf("the same with %d flows: under 100 ms", counts[1]), "%s ms", figure(many))
	r.noHarm("changes of gateway", ledgers...)
	return nil
}

func changeGateways(l *lab.Lab, flows, changes int, g *ledger) error {
	phone, t := l.Clients[0], talk{lab: l}
	if err := t.dial(phone, meter.CallOptions{Interval: 2 * time.Millisecond}); err != nil {
		return err
	}
	defer t.hangUp(g)
	idle, err := openIdle(l, phone, flows-1)
	if err != nil {
		return err
	}
	for change := range changes {
		if change > 0 {
			// Long enough at home for the other gateway to forget the flows.
			phone.Roam(l.Node("a"), lab.Roam{})
			if err := pause(l, 2500*time.Millisecond); err != nil {
				return err
			}
		}
		_, joined := phone.Roam(l.Node("b"), lab.Roam{})
		if err := t.recover(); err != nil {
			return err
		}
		up, down := tracesSince(t.calls[0], joined)
		g.add(outageMS, millis(outage(up.Between(joined, joined.Add(aftermath)))))
		g.add("round trip", millis(up.Stats().MedianLatency+down.Stats().MedianLatency))
		if change == 0 || change == changes-1 {
			g.add(tcpBroken, float64(idle.broken()))
		}
	}
	return nil
}

// idleFlows are both ends of TCP connections that carry nothing unasked.
type idleFlows [][2]net.Conn

func openIdle(l *lab.Lab, c *lab.Client, count int) (flows idleFlows, err error) {
	var listener *net.TCPListener
	if err := l.Far.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(netip.AddrPortFrom(lab.FarAddr, 0)))
		return err
	}); err != nil {
		return nil, err
	}
	defer listener.Close()
	err = c.Do(func() error {
		for range count {
			near, err := (&net.Dialer{Timeout: patience, KeepAlive: -1}).Dial("tcp4", listener.Addr().String())
			if err != nil {
				return err
			}
			l.OnClose(near.Close)
			_ = listener.SetDeadline(time.Now().Add(patience)) // fails only if closed, as Accept then does
			far, err := listener.AcceptTCP()
			if err != nil {
				return err
			}
			l.OnClose(far.Close)
			if err := far.SetKeepAlive(false); err != nil {
				return err
			}
			flows = append(flows, [2]net.Conn{near, far})
		}
		return nil
	})
	return flows, err
}

// broken counts the connections on which a byte does not get there and back.
func (flows idleFlows) broken() (count int) {
	deadline := time.Now().Add(patience)
	pass := func(from, to net.Conn) error {
		word := []byte{1}
		if _, err := from.Write(word); err != nil {
			return err
		}
		if err := to.SetReadDeadline(deadline); err != nil {
			return err
		}
		_, err := io.ReadFull(to, word)
		return err
	}
	for _, ends := range flows {
		if errors.Join(pass(ends[0], ends[1]), pass(ends[1], ends[0])) != nil {
			count++
		}
	}
	return count
}
