// Package meter sends traffic between two namespaces and accounts for it. Both
// ends run in this process, so they share a clock and one-way times are exact.
package meter

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"

	"smesh/shared/addr"
)

// Caller is an end of the traffic whose address does not matter.
type Caller interface {
	// Do runs a function in the host's network namespace.
	Do(func() error) error
}

// Host is one end of the traffic: a client, or the far end.
type Host interface {
	Caller
	Addr() netip.Addr
}

// Direction says which way traffic flows, as seen by the host that opens it.
type Direction int

// The directions. A Transfer takes Up or Down.
const (
	Duplex Direction = iota
	Up
	Down
)

// connect returns both ends of a new TCP connection.
func connect(ctx context.Context, from, to Host) (near, far *net.TCPConn, err error) {
	var listener *net.TCPListener
	if err := to.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(to.Addr(), 0)))
		return err
	}); err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()

	// With a literal address the dialer stays on this goroutine.
	if err := from.Do(func() (err error) {
		near, err = dial(ctx, listener.Addr().(*net.TCPAddr).AddrPort())
		return err
	}); err != nil {
		return nil, nil, err
	}
	if far, err = listener.AcceptTCP(); err != nil {
		return nil, nil, errors.Join(fmt.Errorf("the handshake did not finish: %w", err), near.Close())
	}
	return near, far, nil
}

var dialled atomic.Uint32

// dial takes its ports in turn. The kernel would now and then pick one that an earlier
// connection had, and the mesh keeps a port with its gateway.
func dial(ctx context.Context, to netip.AddrPort) (conn *net.TCPConn, err error) {
	const firstPort, ports = 22_000, 10_000 // below the kernel's own, and above those that tests name
	for range ports {
		from := netip.AddrPortFrom(addr.FamilyOf(to.Addr().Unmap()).Unspecified(), uint16(firstPort+dialled.Add(1)%ports))
		if conn, err = new(net.Dialer).DialTCP(ctx, "tcp", from, to); !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	return conn, err
}

func remote(conn *net.TCPConn) netip.AddrPort {
	address := conn.RemoteAddr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
}

// Source opens a TCP connection and returns the address that the other end saw.
func Source(ctx context.Context, from, to Host) (netip.Addr, error) {
	near, far, err := connect(ctx, from, to)
	if err != nil {
		return netip.Addr{}, err
	}
	return remote(far).Addr(), errors.Join(near.Close(), far.Close())
}
