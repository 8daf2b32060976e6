package lab

import (
	"errors"
	"net"
	"net/netip"

	"github.com/miekg/dns"

	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/shared/addr"
	"smesh/shared/linkstate/medium"
)

// FarName resolves to FarAddr, as does every name under it.
const FarName = "far.example."

// The far end's addresses.
var (
	FarAddr  = netip.MustParseAddr("203.0.113.9")
	FarAddr6 = netip.MustParseAddr("2001:db8:ffff::9")
	Resolver = netip.AddrPortFrom(FarAddr, 53)
)

// Far is the host on the Internet that clients talk to.
type Far struct {
	*netns.Namespace
	lab *Lab
}

// A segment whose source never sent a SYN was translated by the wrong gateway.
// No socket would see it, so the kernel counts it.
const farRules = `table inet far {
	counter stray {}
	set opened { type ipv4_addr . inet_service; flags dynamic; size 4194304; }
	set opened6 { type ipv6_addr . inet_service; flags dynamic; size 4194304; }
	chain input {
		type filter hook input priority filter;
		iif lo accept
		tcp flags & syn == syn add @opened { ip saddr . tcp sport } accept
		ip saddr . tcp sport != @opened counter name stray
		tcp flags & syn == syn add @opened6 { ip6 saddr . tcp sport } accept
		ip6 saddr . tcp sport != @opened6 counter name stray
	}
}`

func (l *Lab) addFar() error {
	ns, err := l.Namespace()
	if err != nil {
		return err
	}
	l.Far = &Far{Namespace: ns, lab: l}
	if _, err := l.cable(l.iface(ns, UplinkInterface, 0), l.iface(l.Internet.Namespace, "far", 0), medium.Profile{}, 0); err != nil {
		return err
	}
	return errors.Join(
		l.Internet.AddAddress("far", farRouter),
		ns.AddAddress(UplinkInterface, netip.PrefixFrom(FarAddr, farRouter.Bits())),
		ns.DefaultRoute(UplinkInterface, farRouter.Addr()),
		l.Internet.AddAddress("far", farRouter6),
		ns.AddAddress(UplinkInterface, netip.PrefixFrom(FarAddr6, farRouter6.Bits())),
		ns.AddAddress(UplinkInterface, customerLink),
		ns.DefaultRoute(UplinkInterface, farRouter6.Addr()),
		ns.Nft(farRules),
		ns.Do(l.Far.serveDNS),
	)
}

// Addr returns FarAddr.
func (*Far) Addr() netip.Addr { return FarAddr }

// In returns the far end as a host of one family.
func (f *Far) In(family addr.Family) meter.Host { return farIn{f, family} }

type farIn struct {
	*Far
	family addr.Family
}

func (f farIn) Addr() netip.Addr { return addr.Pick(f.family, FarAddr, FarAddr6) }

// Strays returns how many TCP segments came from an address and port that had
// opened no connection. A call counts its own wrong-source packets.
func (f *Far) Strays() int {
	packets, err := f.Counter("far", "stray")
	f.lab.Check(err)
	return packets
}

func (f *Far) serveDNS() error {
	udp, err := net.ListenPacket("udp4", Resolver.String())
	if err != nil {
		return err
	}
	f.lab.OnClose(udp.Close)
	tcp, err := net.Listen("tcp4", Resolver.String())
	if err != nil {
		return err
	}
	f.lab.OnClose(tcp.Close)
	for _, server := range []*dns.Server{{PacketConn: udp}, {Listener: tcp}} {
		server.Handler = dns.HandlerFunc(resolve)
		go func() { f.lab.Check(server.ActivateAndServe()) }()
	}
	return nil
}

func resolve(w dns.ResponseWriter, query *dns.Msg) {
	reply := new(dns.Msg).SetReply(query)
	reply.RecursionAvailable = true
	// The server passes on only queries with exactly one question.
	switch question := query.Question[0]; {
	case !dns.IsSubDomain(FarName, question.Name):
		reply.Rcode = dns.RcodeNameError
	case question.Qtype == dns.TypeA:
		header := dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: 60}
		reply.Answer = []dns.RR{&dns.A{Hdr: header, A: FarAddr.AsSlice()}}
	}
	_ = w.WriteMsg(reply) // the asker tries again
}
