package dns

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// idleTimeout is how long a TCP connection may take to bring a query, or to take an answer.
const idleTimeout = 10 * time.Second

// server forwards queries over the transport that they came by.
type server struct {
	local                local
	upstreams            upstreams
	queries, connections *shares
	// stationOf, malformed and ended are called from many goroutines.
	stationOf func(netip.Addr) addr.MAC
	malformed func()
	ended     func(asked time.Time, answer message)
}

// listen serves UDP and TCP at an address until stop is called.
func (s *server) listen(at netip.AddrPort) (stop func(), err error) {
	// The address may be missing for a moment, as while its device is repaired.
	freely := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND, 1) })
	}}
	udp, err := freely.ListenPacket(context.Background(), "udp", at.String())
	if err != nil {
		return nil, fmt.Errorf("serve DNS: %w", err)
	}
	tcp, err := freely.Listen(context.Background(), "tcp", at.String())
	if err != nil {
		return nil, errors.Join(fmt.Errorf("serve DNS: %w", err), udp.Close())
	}
	ctx, cancel := context.WithCancel(context.Background())
	go s.serveUDP(ctx, udp.(*net.UDPConn))
	go s.serveTCP(ctx, tcp)
	return func() {
		cancel()
		_, _ = udp.Close(), tcp.Close()
	}, nil
}

func (s *server) serveUDP(ctx context.Context, socket *net.UDPConn) {
	buffer := make([]byte, dns.MaxMsgSize)
	var running sync.WaitGroup
	for ctx.Err() == nil {
		if n, from, err := socket.ReadFromUDPAddrPort(buffer); err == nil {
			s.serve(ctx, &running, "udp", from.Addr(), buffer[:n], func(answer message) {
				_, _ = socket.WriteToUDPAddrPort(answer, from) // the client asks again
			})
		}
	}
}

func (s *server) serveTCP(ctx context.Context, listener net.Listener) {
	for ctx.Err() == nil {
		conn, err := listener.Accept()
		if err != nil {
			time.Sleep(stagger) // out of descriptors, or closed
			continue
		}
		client := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
		station := s.stationOf(client)
		if !s.connections.take(station, client) {
			_ = conn.(*net.TCPConn).SetLinger(0) // a reset leaves nothing behind
			_ = conn.Close()
			continue
		}
		go func() {
			defer s.connections.give(station)
			s.converse(ctx, &dns.Conn{Conn: conn}, client)
		}()
	}
}

// converse answers the queries of one connection, each as soon as it can.
func (s *server) converse(ctx context.Context, conn *dns.Conn, client netip.Addr) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var running sync.WaitGroup
	defer running.Wait()
	for {
		_ = conn.SetReadDeadline(time.Now().Add(idleTimeout))
		query, err := conn.ReadMsgHeader(nil)
		if err != nil {
			return
		}
		s.serve(ctx, &running, "tcp", client, query, func(answer message) {
			_ = conn.SetWriteDeadline(time.Now().Add(idleTimeout))
			if _, err := conn.Write(answer); err != nil {
				_ = conn.Close()
			}
		})
	}
}

// serve keeps no hold of query, and does not wait for the upstream.
func (s *server) serve(ctx context.Context, running *sync.WaitGroup, network string, client netip.Addr, query message, reply func(message)) {
	if len(query) < headerSize || query.isAnswer() {
		s.malformed()
		return
	}
	if _, whole := query.question(); !whole {
		s.malformed()
		reply(query.failure(dns.RcodeFormatError))
		return
	}
	station := s.stationOf(client)
	if !s.queries.take(station, client) {
		reply(query.failure(dns.RcodeRefused))
		return
	}
	query = slices.Clone(query)
	running.Go(func() {
		defer s.queries.give(station)
		answer := s.local.resolve(network, client, query, func() message {
			asked := time.Now()
			answer := s.upstreams.ask(ctx, network, query)
			s.ended(asked, answer)
			return answer
		})
		if answer == nil {
			answer = query.failure(dns.RcodeServerFailure)
		}
		reply(answer)
	})
}
