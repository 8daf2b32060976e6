// Package dns answers the clients' DNS queries: for the mesh's own names, from a
// cache, or by asking the gateway's upstream resolvers. What it does not
// understand passes through as it is.
package dns

import (
	"bytes"
	"context"
	"crypto/rand"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"smesh/shared/kernel"
)

const (
	// stagger is how long one upstream has before the next is asked as well. It
	// need not follow the line's round trip: the first is still listened to, and
	// each is asked only once.
	stagger = 400 * time.Millisecond
	// timeout outlasts the patience of stubs.
	timeout = 15 * time.Second
	// secondOpinion is how long a refusal is kept back while another upstream may
	// yet answer. Many stubs ask again after 5 s.
	secondOpinion = 4500 * time.Millisecond
)

// message is a DNS message of at least headerSize bytes.
type message []byte

const (
	headerSize = 12
	atFlags    = 2
	atRcode    = 3
	atCounts   = 4
)

func (m message) isAnswer() bool { return m[atFlags]&0x80 != 0 }

// useful is false for no answer, and for one that says only that this resolver cannot help.
func (m message) useful() bool {
	return m != nil && m[atRcode]&0xf != dns.RcodeServerFailure && m[atRcode]&0xf != dns.RcodeRefused
}

// question returns the first one, or nothing if there is none. It reports false for one that is cut short.
func (m message) question() ([]byte, bool) {
	const typeAndClass = 4
	if m[atCounts]|m[atCounts+1] == 0 {
		return nil, true
	}
	_, end, err := dns.UnpackDomainName(m, headerSize)
	if end += typeAndClass; err != nil || end > len(m) {
		return nil, false
	}
	return m[headerSize:end], true
}

// answers reports whether m belongs to a query. An error need not repeat the question.
func (m message) answers(query message) bool {
	if len(m) < headerSize || !m.isAnswer() || !bytes.Equal(m[:atFlags], query[:atFlags]) {
		return false
	}
	asked, _ := query.question()
	echoed, _ := m.question()
	return echoed == nil || bytes.EqualFold(asked, echoed)
}

// failure returns our own answer to a query.
func (m message) failure(rcode byte) message {
	const response, opcodeAndRD, available = 0x80, 0x79, 0x80
	question, _ := m.question()
	header := [headerSize]byte{m[0], m[1], response | m[atFlags]&opcodeAndRD, available | rcode}
	if question != nil {
		header[atCounts+1] = 1
	}
	return slices.Concat(header[:], question)
}

// upstreams are the resolvers that are asked. Any goroutine may use them.
type upstreams struct {
	list func() []netip.AddrPort
	// machines says that they are those of resolv.conf, whose private ones may lie off the uplink.
	machines bool
}

// ask returns the first useful answer, else the last useless one, else nil.
func (u upstreams) ask(ctx context.Context, network string, query message) (answer message) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	list, began := u.list(), time.Now()
	answers := make(chan message, len(list))
	var enough <-chan time.Time
	for asked, heard := 0, 0; heard < len(list); {
		var next <-chan time.Time
		if asked < len(list) {
			go func(to netip.AddrPort) { answers <- u.exchange(ctx, network, to, query) }(list[asked])
			asked++
			next = time.After(stagger)
		}
		select {
		case <-next:
		case <-enough:
			return answer
		case got := <-answers:
			if heard++; got.useful() {
				return got
			} else if got != nil {
				answer, enough = got, time.After(secondOpinion-time.Since(began))
			}
		}
	}
	return answer
}

var buffers = sync.Pool{New: func() any { return new([dns.MaxMsgSize]byte) }}

func (u upstreams) exchange(ctx context.Context, network string, to netip.AddrPort, query message) message {
	var dialer net.Dialer
	if !u.machines || !to.Addr().IsPrivate() {
		dialer.Control = kernel.ByUplink
	}
	raw, err := dialer.DialContext(ctx, network, to.String())
	if err != nil {
		return nil
	}
	defer raw.Close()
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	conn, sent := &dns.Conn{Conn: raw}, slices.Clone(query)
	rand.Read(sent[:atFlags]) // a client's own ID may be easy to guess
	if _, err := conn.Write(sent); err != nil {
		return nil
	}
	buffer := buffers.Get().(*[dns.MaxMsgSize]byte)
	defer buffers.Put(buffer)
	for {
		n, err := conn.Read(buffer[:])
		if err != nil {
			return nil
		}
		if answer := message(buffer[:n]); answer.answers(sent) {
			return slices.Concat(query[:atFlags], answer[atFlags:])
		}
	}
}
