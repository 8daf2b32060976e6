package rates

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
)

func connections(r *bench.Run) error {
	const target = 0.90
	held := bench.Size(r, 5000, 500)
	return onLines(r, false, func(labs []*lab.Lab) error {
		c := compareContenders(r, "New connections", "One client connects to the far end and resets, one connection after another.", "plain masquerade", 61)
		rates := inEach(labs, func(l *lab.Lab) (float64, error) { return connectionRate(l, shortTurn) })
		for _, l := range []*lab.Lab{labs[ours], labs[longWay]} {
			if _, err := l.Clients[0].Gateway(bench.Patience); err != nil {
				return err
			}
		}
		if err := c.row("TCP, thousands/s", target, rates...); err != nil {
			return err
		}
		// The limit on a client's flows must not cost more the more it has.
		for _, l := range labs {
			if err := errors.Join(bench.KeepFlows(l.Nodes[0]), bench.OpenFlows(l, l.Clients[0], held)); err != nil {
				return err
			}
		}
		if err := c.row(fmt.Sprintf("the same with %d flows open", held), target, rates...); err != nil {
			return err
		}
		r.Add(c.section)
		return nil
	})
}

// connectionRate returns thousands a second. Both ends block on one thread, so
// that Go's scheduler adds nothing to either side of the ratio.
func connectionRate(l *lab.Lab, duration time.Duration) (rate float64, err error) {
	var listener int
	if err := l.Far.Do(func() (err error) { listener, err = tcpSocket(); return err }); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, unix.Close(listener)) }()
	if err := errors.Join(unix.Bind(listener, &unix.SockaddrInet4{Addr: lab.FarAddr.As4()}), unix.Listen(listener, 16)); err != nil {
		return 0, err
	}
	address, err := unix.Getsockname(listener)
	if err != nil {
		return 0, err
	}
	err = l.Clients[0].Do(func() error {
		began, count := time.Now(), 0.0
		for ; time.Since(began) < duration; count++ {
			if err := connectOnce(listener, address); err != nil {
				return fmt.Errorf("connection %.0f: %w", count+1, err)
			}
		}
		rate = count / 1000 / time.Since(began).Seconds()
		return nil
	})
	return rate, err
}

// tcpSocket's calls give up in time, and closing it resets, so that no port waits.
func tcpSocket() (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	limit := unix.NsecToTimeval(bench.Patience.Nanoseconds())
	if err := errors.Join(
		unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &limit),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &limit),
	); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

func connectOnce(listener int, address unix.Sockaddr) error {
	near, err := tcpSocket()
	if err != nil {
		return err
	}
	// Go's preemption signal interrupts calls on a socket with a timeout.
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Connect(near, address)
	}
	if err != nil && !errors.Is(err, unix.EISCONN) {
		return errors.Join(err, unix.Close(near))
	}
	var far int
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		far, _, err = unix.Accept4(listener, unix.SOCK_CLOEXEC)
	}
	if err != nil {
		return errors.Join(err, unix.Close(near))
	}
	return errors.Join(unix.Close(near), unix.Close(far))
}
