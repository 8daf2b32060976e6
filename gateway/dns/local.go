package dns

import (
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"smesh/shared/node/loop"
)

// ourSize is the UDP payload that our own answers say we take.
const ourSize = 1232

// local answers what needs no upstream: the mesh's own names, and what is in the cache.
type local struct {
	loop  loop.Doer
	zone  zone
	cache cache
	hit   func()
}

// resolve returns the answer to a query, for which it may call forward. Any goroutine may call it.
func (l local) resolve(network string, client netip.Addr, raw message, forward func() message) message {
	query := new(dns.Msg)
	if query.Unpack(raw) != nil || query.Opcode != dns.OpcodeQuery || len(query.Question) != 1 || query.Question[0].Qclass != dns.ClassINET {
		return forward()
	}
	var reply *dns.Msg
	if l.zone.covers(query.Question[0].Name) {
		reply = loop.Ask(l.loop, func(time.Time) *dns.Msg { return l.zone.answer(client, query) })
		if l.loop.Context().Err() != nil {
			return nil
		}
	} else if reply = l.cache.get(time.Now(), query); reply != nil {
		l.hit()
	}
	if reply == nil {
		answer := forward()
		l.cache.put(time.Now(), query, answer)
		return answer
	}
	room := dns.MinMsgSize
	if opt := query.IsEdns0(); opt != nil {
		room = int(opt.UDPSize())
		reply.SetEdns0(ourSize, opt.Do())
	}
	if reply.RecursionAvailable, reply.Compress = true, true; network == "udp" {
		reply.Truncate(room)
	}
	answer, _ := reply.Pack()
	return answer
}
