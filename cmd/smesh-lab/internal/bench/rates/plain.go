package rates

import (
	"errors"
	"fmt"
	"net/netip"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/wire"
)

// besidePlain builds a scenario twice: with the daemons, and with none but
// routed by the given function.
func besidePlain(r *bench.Run, s scenario.Scenario, route func(*lab.Lab) error, use func(mesh, plain *lab.Lab) error) error {
	return r.Start(s, func(mesh *lab.Lab) error {
		return plainLab(r, s, route, func(plain *lab.Lab) error { return use(mesh, plain) })
	})
}

func plainLab(r *bench.Run, s scenario.Scenario, route, use func(*lab.Lab) error) error {
	return r.Build(s, func(l *lab.Lab) error {
		if err := route(l); err != nil {
			return fmt.Errorf("set up the baseline: %w", err)
		}
		l.Clients[0].Start()
		return use(l)
	})
}

// routeChain gives a chain of links static routes, and masquerade at its head.
func routeChain(l *lab.Lab) (err error) {
	for i, link := range l.Links {
		inner, outer := link.Ends[1], link.Ends[0]
		prefix := func(host int) netip.Prefix { return netip.MustParsePrefix(fmt.Sprintf("172.16.%d.%d/30", i, host)) }
		err = errors.Join(err,
			outer.Namespace.AddAddress(outer.Name, prefix(1)),
			inner.Namespace.AddAddress(inner.Name, prefix(2)),
			inner.Namespace.DefaultRoute(inner.Name, prefix(1).Addr()),
		)
		_, routeErr := outer.Namespace.Run("ip", "route", "add", bench.PlainClient.String(), "via", prefix(2).Addr().String())
		err = errors.Join(err, routeErr)
	}
	return errors.Join(err, forward(l, l.Nodes[0], l.Nodes[len(l.Nodes)-1]))
}

// routeTunnel is routeChain with the daemons' kind of tunnel from end to end,
// and none of their rules. It shows what the encapsulation alone costs.
func routeTunnel(l *lab.Lab) error {
	gateway, router := l.Nodes[0], l.Nodes[len(l.Nodes)-1]
	head, tail := "172.16.0.1", fmt.Sprintf("172.16.%d.2", len(l.Links)-1)
	create := fmt.Sprintf("ip link add tunnel0 up mtu %d type vxlan external gpe dstport %d", 1500-wire.TunnelOverhead, wire.TunnelPort)
	return errors.Join(routeChain(l),
		bench.RunAll(gateway, create, "ip route add "+tail+" via 172.16.0.2", fmt.Sprintf("ip route replace %s encap ip id 1 dst %s dev tunnel0", bench.PlainClient, tail)),
		bench.RunAll(router, create, fmt.Sprintf("ip route add %s encap ip id 1 dst %s dev tunnel0", lab.FarAddr, head)),
	)
}

// forward turns forwarding on, and sets up a baseline's two ends.
func forward(l *lab.Lab, gateway, router *lab.Node) (err error) {
	for _, n := range l.Nodes {
		err = errors.Join(err, n.Sysctl("net.ipv4.ip_forward", "1"))
	}
	return errors.Join(err, gateway.Nft(bench.Masquerade), router.AddAddress(lab.AccessInterface, bench.PlainRouter))
}

// comparison is a table and a plot of rates beside a baseline's.
type comparison struct {
	run      *bench.Run
	baseline string
	rounds   int
	section  report.Section
}

func compare(r *bench.Run, title, text, baseline string, rounds int) *comparison {
	return &comparison{r, baseline, rounds, report.Section{
		Title: title, Text: text + " Each figure is a median, with the least and the most of the rounds.",
		Table: report.Table{Header: []string{"Load", "SMesh", baseline, "Ratio"}},
		Plots: []report.Plot{{Title: "SMesh as a share of " + baseline, X: report.Axis{Label: "round"}, Y: report.Axis{Label: "ratio"}}},
	}}
}

// row measures one load, whose median ratio should reach the target.
func (c *comparison) row(load string, target float64, contenders ...func() (float64, error)) error {
	samples, err := c.measure(load, contenders...)
	if err != nil {
		return err
	}
	ratio := samples[0].Over(samples[1])
	c.run.Target(ratio.Median() >= target, fmt.Sprintf("%s: at least %.2f of %s", load, target, c.baseline), "%v", ratio)
	return nil
}

// measure adds a load to the table. The contenders take turns: ours, the baseline,
// and any others whose ratio is of interest.
func (c *comparison) measure(load string, contenders ...func() (float64, error)) ([]bench.Sample, error) {
	samples, err := bench.InTurns(c.rounds, contenders...)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", load, err)
	}
	ratio := samples[0].Over(samples[1])
	cells := []any{load, samples[0], samples[1], ratio}
	for _, other := range samples[2:] {
		cells = append(cells, other.Over(samples[1]))
	}
	c.section.Table.Add(cells...)
	c.section.Plots[0].Series = append(c.section.Plots[0].Series, ratio.Series(load, report.Line))
	return samples, nil
}
