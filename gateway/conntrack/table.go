// Package conntrack reads and deletes the kernel's tracked connections. This file
// is the only one that knows which conntrack library is in use.
//
// The gateway's rules store the client's addr.Label in each connection's mark, so
// that the kernel can pick out one client's connections.
package conntrack

import (
	"errors"
	"fmt"
	"math/bits"
	"net/netip"

	"github.com/ti-mo/conntrack"
	"github.com/ti-mo/netfilter"
	"golang.org/x/sys/unix"

	"smesh/gateway/owner"
	"smesh/shared/addr"
)

// Connection is a client's flow that this gateway translates.
type Connection struct {
	owner.Claim
	Public netip.AddrPort
	// Inbound is set if the remote host opened it, to a forwarded port.
	Inbound bool
	// Closed is set for TCP that has ended, but is still remembered.
	Closed bool

	tuple conntrack.Tuple
}

// Table is the kernel's connection table. Calls block, and must not overlap.
type Table interface {
	// Of returns one client's connections.
	Of(client netip.Addr) ([]Connection, error)
	// All returns every client's connections in one family.
	All(addr.Family) ([]Connection, error)
	// Has reports whether a connection is tracked.
	Has(Connection) (bool, error)
	// Delete forgets a connection.
	Delete(Connection) error
	Close() error
}

// The kernel's numbers for the states in which TCP has ended.
const (
	tcpTimeWait = 7
	tcpClose    = 8
)

type table struct {
	*conntrack.Conn
	plan addr.Plan
}

// Open connects to the kernel, and checks that it tracks connections.
func Open(plan addr.Plan) (Table, error) {
	conn, err := conntrack.Dial(nil)
	if err == nil {
		if _, err = conn.Stats(); err != nil {
			_ = conn.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("reach the kernel's connection tracking: %w; run as root, and load the module nf_conntrack_netlink", err)
	}
	return table{conn, plan}, nil
}

func (t table) Of(client netip.Addr) ([]Connection, error) {
	return t.dump(nil, addr.FamilyOf(client), conntrack.NewFilter().Mark(addr.Label(client)))
}

// All reads a large table in slices, by some bits of the clients' addresses,
// because the library needs a kilobyte for each connection of a dump.
func (t table) All(family addr.Family) (all []Connection, err error) {
	const perSlice, maxSlices, leaseBits = 8192, 32, 3
	count := used.Number()
	parts := uint32(min(1<<bits.Len(uint(count/perSlice)), maxSlices))
	all = make([]Connection, 0, count)
	for i := range parts {
		if all, err = t.dump(all, family, conntrack.NewFilter().Mark(i<<leaseBits).MarkMask((parts-1)<<leaseBits)); err != nil {
			return nil, err
		}
	}
	return all, nil
}

func (t table) dump(connections []Connection, family addr.Family, filter conntrack.Filter) ([]Connection, error) {
	flows, err := t.DumpFilter(filter.Family(addr.Pick(family, netfilter.ProtoIPv4, netfilter.ProtoIPv6)), nil)
	if err != nil {
		return nil, fmt.Errorf("list tracked connections: %w", err)
	}
	for i := range flows {
		f := &flows[i]
		switch routed := family == addr.IPv6 && !f.Status.SrcNAT() && !f.Status.DstNAT(); {
		case (f.Status.SrcNAT() || routed) && t.startsAtClient(f, f.TupleOrig):
			connections = append(connections, convert(f, f.TupleOrig, f.TupleReply, false))
		case (f.Status.DstNAT() || routed) && t.startsAtClient(f, f.TupleReply):
			connections = append(connections, convert(f, f.TupleReply, f.TupleOrig, true))
		}
	}
	return connections, nil
}

func (t table) startsAtClient(f *conntrack.Flow, direction conntrack.Tuple) bool {
	source := direction.IP.SourceAddress
	return f.Mark == addr.Label(source) && (source.Is4() || t.plan.Prefix6().Contains(source))
}

// convert takes the direction from the client, and the one to it. The kernel finds
// a connection by either.
func convert(f *conntrack.Flow, out, back conntrack.Tuple, inbound bool) Connection {
	flow := owner.Flow{Client: out.IP.SourceAddress, Remote: out.IP.DestinationAddress, Protocol: owner.Protocol(out.Proto.Protocol)}
	var public uint16
	switch flow.Protocol {
	case owner.TCP, owner.UDP:
		flow.ClientPort, flow.RemotePort, public = out.Proto.SourcePort, out.Proto.DestinationPort, back.Proto.DestinationPort
	case owner.ICMPOf(flow.Family()):
		flow.ClientPort, public = out.Proto.ICMPID, back.Proto.ICMPID
	}
	tcp := f.ProtoInfo.TCP
	return Connection{
		Claim:   owner.Claim{Flow: flow, Replied: inbound || f.Status.SeenReply()},
		Inbound: inbound,
		Public:  netip.AddrPortFrom(back.IP.DestinationAddress, public),
		Closed:  tcp != nil && (tcp.State == tcpTimeWait || tcp.State == tcpClose),
		tuple:   out,
	}
}

// routed reports whether it has left under the client's own address.
func (c Connection) routed() bool { return c.Public.Addr() == c.Client }

// Both returns the connections of both families.
func Both(t Table) ([]Connection, error) {
	ipv4, err := t.All(addr.IPv4)
	if err != nil {
		return nil, err
	}
	ipv6, err := t.All(addr.IPv6)
	return append(ipv4, ipv6...), err
}

// Named returns the connection that a TCP, UDP or ICMP flow would be.
func Named(f owner.Flow) Connection {
	echoRequest := addr.Pick[uint8](f.Family(), 8, 128)
	tuple := conntrack.NewFlow(uint8(f.Protocol), 0, f.Client, f.Remote, f.ClientPort, f.RemotePort, 0, 0).TupleOrig
	tuple.Proto.ICMPType, tuple.Proto.ICMPID = echoRequest, f.ClientPort // read only for ICMP
	return Connection{Claim: owner.Claim{Flow: f}, tuple: tuple}
}

// key names a connection to the kernel, which goes by the first tuple. The library
// takes it for IPv4 unless there is a second of IPv6.
func (c Connection) key() conntrack.Flow {
	return conntrack.Flow{TupleOrig: c.tuple, TupleReply: c.tuple}
}

// Has sends an update that changes nothing. The library's Get would wait for
// ever: the kernel marks its one reply as the first of several.
func (t table) Has(c Connection) (bool, error) {
	err := t.Update(c.key())
	if errors.Is(err, unix.ENOENT) {
		return false, nil
	}
	return err == nil, err
}

func (t table) Delete(c Connection) error {
	if err := t.Conn.Delete(c.key()); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return nil
}
