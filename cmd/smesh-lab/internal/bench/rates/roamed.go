package rates

import (
	"errors"
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
)

func roamed(r *bench.Run) error { return roamedBeside(r, false) }

func roamedInKernel(r *bench.Run) error { return roamedBeside(r, true) }

func roamedBeside(r *bench.Run, inKernel bool) error {
	baseline, start := "bare wireguard-go", serveWireGuardGo
	if inKernel {
		baseline, start = "the kernel's bare WireGuard", addKernelWireGuard
	}
	turn := bench.Size(r, 200*time.Millisecond, 100*time.Millisecond)
	c := compare(r, "A roamed flow", "A connection that began at one gateway goes on from the other, through the wired link.", baseline, bench.Size(r, 25, 3))
	if !inKernel { // whose work is done by threads of the kernel
		c.section.Table.Header = append(c.section.Table.Header, "Ratio for equal processor time")
	}
	for _, offloads := range []string{"off", "on"} {
		s := bench.TwoIslands(scenario.Client{Name: "client", Address: bench.PlainClient.Addr()})
		s.NoOffloads = offloads == "off"
		route := func(l *lab.Lab) error { return routeThroughWireGuard(l, start) }
		if err := besidePlain(r, s, route, func(mesh, plain *lab.Lab) error {
			ours, err := roamedStream(mesh)
			if err != nil {
				return err
			}
			theirs, err := bench.OpenStream(plain, plain.Clients[0])
			for _, d := range directions {
				if err == nil {
					err = compareStreams(c, "TCP "+d.name+", offloads "+offloads+", Mbit/s", d.Direction, turn, ours, theirs)
				}
			}
			return err
		}); err != nil {
			return err
		}
	}
	r.Add(c.section)
	return nil
}

// compareStreams also gives the ratio of what each carried in a second of
// processor time, which other load on the machine hardly changes.
func compareStreams(c *comparison, load string, direction meter.Direction, turn time.Duration, streams ...bench.Stream) error {
	var contenders []func() (float64, error)
	yields := make([]bench.Sample, len(streams))
	for i, s := range streams {
		if _, err := s.Mbit(direction, turn); err != nil { // opens the window, and wakes the fast path
			return err
		}
		contenders = append(contenders, func() (rate float64, err error) {
			cores, err := bench.Cores(func() (err error) {
				rate, err = s.Mbit(direction, turn)
				return err
			})
			yields[i] = append(yields[i], rate/cores)
			return rate, err
		})
	}
	if err := c.row(load, 0.85, contenders...); err != nil {
		return err
	}
	if row := &c.section.Table.Rows[len(c.section.Table.Rows)-1]; len(*row) < len(c.section.Table.Header) {
		*row = append(*row, yields[0].Over(yields[1]).String())
	}
	return nil
}

func roamedStream(l *lab.Lab) (bench.Stream, error) {
	client, visited := l.Clients[0], l.Node("visited")
	s, err := bench.OpenStream(l, client)
	if err != nil {
		return s, err
	}
	client.Roam(visited, lab.Roam{})
	return s, client.AwaitGateway(bench.Patience, visited)
}

func routeThroughWireGuard(l *lab.Lab, start wireGuard) error {
	owner, visited := l.Node("owner"), l.Node("visited")
	l.Clients[0].Roam(visited, lab.Roam{NoUpdate: true})
	if err := errors.Join(forward(l, owner, visited), linkByWireGuard(l, start, owner, visited)); err != nil {
		return err
	}
	_, outErr := visited.Run("ip", "route", "add", lab.FarAddr.String(), "dev", bareDevice)
	_, backErr := owner.Run("ip", "route", "add", bench.PlainClient.String(), "dev", bareDevice)
	return errors.Join(outErr, backErr)
}
