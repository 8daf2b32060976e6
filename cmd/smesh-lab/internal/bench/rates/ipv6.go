package rates

import (
	"errors"
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/shared/addr"
)

// forwarding6 measures both families in turns, in one mesh.
func forwarding6(r *bench.Run) error {
	return r.Start(bench.WithIPv6(bench.Line()), func(l *lab.Lab) error {
		if err := bench.AwaitIPv6(l); err != nil {
			return err
		}
		turn := bench.Size(r, 200*time.Millisecond, 100*time.Millisecond)
		c := compare(r, "Forwarding of IPv6", "From a client over two backbone hops to the Internet, with offloads off.", "IPv4", bench.Size(r, 15, 1))
		for _, d := range directions {
			var tcp, small []func() (float64, error)
			for _, family := range []addr.Family{addr.IPv6, addr.IPv4} {
				stream, err := bench.OpenStreamIn(family, l, l.Clients[0])
				if err != nil {
					return err
				}
				tcp = append(tcp, func() (float64, error) { return stream.Mbit(d.Direction, turn) })
				small = append(small, func() (float64, error) { return bench.KppsIn(family, l, l.Clients[0], d.Direction, turn) })
			}
			if err := errors.Join(c.row("TCP "+d.name+", Mbit/s", 0.90, tcp...), c.row("Small datagrams "+d.name+", thousands/s", 0.90, small...)); err != nil {
				return err
			}
		}
		r.Add(c.section)
		return nil
	})
}
