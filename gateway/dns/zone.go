package dns

import (
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
)

// zoneTTL is in seconds, and short because leases and networks change.
const zoneTTL = 10

// zone answers for the mesh's domain and the reverse of its prefixes.
type zone struct {
	// domain ends in a dot.
	domain string
	plan   addr.Plan
	names  *names
}

// covers reports whether a name may be the mesh's own. Any goroutine may call it.
func (z zone) covers(name string) bool {
	a := reversed(name)
	return dns.IsSubDomain(z.domain, name) || z.plan.Prefix().Contains(a) || z.plan.Prefix6().Contains(a)
}

// answer returns nil for a host beyond an uplink, whose name the upstream may know.
func (z zone) answer(asker netip.Addr, query *dns.Msg) *dns.Msg {
	q := query.Question[0]
	header := dns.RR_Header{Name: q.Name, Class: dns.ClassINET, Ttl: zoneTTL}
	var found dns.RR
	exists, apex := false, z.domain
	if a := reversed(q.Name); !a.IsValid() {
		a, exists = z.forward(asker, strings.ToLower(q.Name))
		if header.Rrtype = dns.TypeA; a.IsValid() {
			found = &dns.A{Hdr: header, A: a.AsSlice()}
		}
	} else if host := z.reverse(asker, a); host != "" {
		header.Rrtype = dns.TypePTR
		found, exists, apex = &dns.PTR{Hdr: header, Ptr: host}, true, q.Name
	} else if apex = q.Name; z.names.view.InUplink(netip.PrefixFrom(a, a.BitLen())) {
		return nil
	}
	reply := new(dns.Msg).SetReply(query)
	if reply.Authoritative = true; !exists {
		reply.Rcode = dns.RcodeNameError
	}
	if found != nil && (q.Qtype == header.Rrtype || q.Qtype == dns.TypeANY) {
		reply.Answer = []dns.RR{found}
	} else {
		header.Name, header.Rrtype = apex, dns.TypeSOA
		reply.Ns = []dns.RR{&dns.SOA{Hdr: header, Ns: z.domain, Mbox: "nobody.invalid.", Serial: 1, Minttl: zoneTTL}}
	}
	return reply
}

func (z zone) forward(asker netip.Addr, name string) (a netip.Addr, exists bool) {
	labels := dns.SplitDomainName(name)
	switch labels = labels[:len(labels)-dns.CountLabel(z.domain)]; {
	case len(labels) == 0, len(labels) == 1 && labels[0] == nodesLabel:
		return a, true
	case len(labels) == 1:
		if lease, held := z.names.client(addr.HostName(labels[0])); held && z.names.sees(asker, lease) {
			return lease.Address, true
		}
	case len(labels) == 2 && labels[1] == nodesLabel:
		if p, ok := z.names.node(func(p *linkstate.Peer) bool { return addr.HostNameOf(p.Name) == addr.HostName(labels[0]) }); ok {
			return p.Address, true
		}
	}
	return a, false
}

func (z zone) reverse(asker, a netip.Addr) string {
	if lease, held := z.names.view.Holder(a); held {
		if label, has := z.names.nameOf(lease); has && z.names.sees(asker, lease) {
			return string(label) + "." + z.domain
		}
	} else if p, ok := z.names.node(func(p *linkstate.Peer) bool { return p.Address == a }); ok && addr.HostNameOf(p.Name) != "" {
		return string(addr.HostNameOf(p.Name)) + "." + nodesLabel + "." + z.domain
	}
	return ""
}

// reversed returns the address that a name under in-addr.arpa or ip6.arpa stands for, if any.
func reversed(name string) (a netip.Addr) {
	backward := func(labels, between string) string {
		parts := strings.Split(labels, ".")
		slices.Reverse(parts)
		return strings.Join(parts, between)
	}
	if labels, ok := strings.CutSuffix(strings.ToLower(name), ".in-addr.arpa."); ok {
		a, _ = netip.ParseAddr(backward(labels, "."))
	} else if labels, ok := strings.CutSuffix(labels, ".ip6.arpa."); ok {
		if raw, err := hex.DecodeString(backward(labels, "")); err == nil && len(raw) == addr.IPv6.Size() {
			a = addr.IPv6.Read(raw)
		}
	}
	return a
}
