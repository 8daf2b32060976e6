package discovery

import (
	"encoding/binary"
	"slices"
	"strings"
	"time"
)

// This file reads and writes the little of DNS that discovery needs. x/net's codec refuses
// the dots that instance names may hold, and miekg/dns is too large for a router.

const (
	maxName  = 254
	maxLabel = 63

	flagResponse      = 0x8000
	flagAuthoritative = 0x0400
	maskOpcodeRcode   = 0x780f
	classInternet     = 1
	// classFlush marks a record that replaces all others of its name and kind (RFC 6762, 10.2).
	classFlush = 0x8000
)

// kind is a record's type.
type kind uint16

const (
	kindA   kind = 1
	kindPTR kind = 12
	kindTXT kind = 16
	kindSRV kind = 33
	kindAny kind = 255
)

// name holds a name's labels as on the wire, each behind its length, without the root's.
type name string

func nameOf(labels ...string) (n name) {
	for _, label := range labels {
		n += name([]byte{byte(len(label))}) + name(label)
	}
	return n
}

func (n name) cut() (first string, rest name) {
	if n == "" {
		return "", ""
	}
	return string(n[1 : 1+n[0]]), n[1+n[0]:]
}

// folded is for comparing. No length is as large as a letter.
func (n name) folded() name {
	b := []byte(n)
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			b[i] += 'a' - 'A'
		}
	}
	return name(b)
}

// local returns a name in .local, given with dots.
func local(dotted string) name { return nameOf(strings.Split(dotted+".local", ".")...) }

type question struct {
	name name
	kind kind
}

type record struct {
	question
	ttl time.Duration
	// target is a PTR's or an SRV's, and port an SRV's. data is that of any other kind.
	target name
	port   uint16
	data   string
}

type message struct {
	id        uint16
	response  bool
	questions []question
	// records holds those of all sections. The first so many answers are not additional.
	records []record
	answers int
	// probe says that the sender is about to take the names that it asks for.
	probe bool
}

// reader takes fields off a packet. After a fault it yields zeros.
type reader struct {
	packet []byte
	at     int
	broken bool
}

func (r *reader) bytes(n int) []byte {
	if r.broken = r.broken || r.at+n > len(r.packet); r.broken {
		return make([]byte, min(n, 4))
	}
	r.at += n
	return r.packet[r.at-n : r.at]
}

func (r *reader) uint16() uint16 { return binary.BigEndian.Uint16(r.bytes(2)) }

func (r *reader) name() (n name) {
	for !r.broken {
		start := r.at
		switch size := int(r.bytes(1)[0]); {
		case size == 0:
			return n
		case size <= maxLabel:
			n += nameOf(string(r.bytes(size)))
		case size >= 0xc0: // The rest stands earlier. It must end before this pointer, so there is no loop.
			earlier := reader{packet: r.packet[:start], at: size&0x3f<<8 | int(r.bytes(1)[0])}
			n += earlier.name()
			r.broken = r.broken || earlier.broken || len(n) > maxName
			return n
		default:
			r.broken = true
		}
		r.broken = r.broken || len(n) > maxName
	}
	return ""
}

func (r *reader) question() question {
	q := question{r.name(), kind(r.uint16())}
	r.uint16() // the class
	return q
}

func (r *reader) record() record {
	rr := record{question: r.question(), ttl: time.Duration(binary.BigEndian.Uint32(r.bytes(4))) * time.Second}
	size := int(r.uint16())
	rr.data = string(r.bytes(size))
	body := reader{packet: r.packet[:r.at], at: r.at - size, broken: r.broken}
	switch rr.kind {
	case kindSRV:
		body.bytes(4) // priority and weight
		rr.port, rr.target, rr.data = body.uint16(), body.name(), ""
	case kindPTR:
		rr.target, rr.data = body.name(), ""
	}
	r.broken = body.broken
	return rr
}

func parse(packet []byte) (message, bool) {
	r := reader{packet: packet}
	id, flags, questions := r.uint16(), r.uint16(), int(r.uint16())
	answers, authorities, additional := int(r.uint16()), int(r.uint16()), int(r.uint16())
	m := message{id: id, response: flags&flagResponse != 0, answers: answers, probe: authorities > 0}
	for len(m.questions) < questions && !r.broken {
		m.questions = append(m.questions, r.question())
	}
	for len(m.records) < answers+authorities+additional && !r.broken {
		m.records = append(m.records, r.record())
	}
	return m, !r.broken && flags&maskOpcodeRcode == 0
}

// pack compresses no name. A response that repeats its questions is for a plain resolver, which knows no classFlush.
func (m message) pack() []byte {
	var flags uint16
	if m.response {
		flags = flagResponse | flagAuthoritative
	}
	b := append16(nil, m.id, flags, uint16(len(m.questions)), uint16(m.answers), 0, uint16(len(m.records)-m.answers))
	for _, q := range m.questions {
		b = append16(appendName(b, q.name), uint16(q.kind), classInternet)
	}
	for _, rr := range m.records {
		class, data := uint16(classInternet), []byte(rr.data)
		switch rr.kind {
		case kindSRV:
			data = appendName(append16(nil, 0, 0, rr.port), rr.target)
		case kindPTR:
			data = appendName(nil, rr.target)
		}
		if rr.kind != kindPTR && len(m.questions) == 0 {
			class |= classFlush
		}
		b = binary.BigEndian.AppendUint32(append16(appendName(b, rr.name), uint16(rr.kind), class), uint32(rr.ttl/time.Second))
		b = slices.Concat(append16(b, uint16(len(data))), data)
	}
	return b
}

func appendName(b []byte, n name) []byte { return append(append(b, n...), 0) }

func append16(b []byte, values ...uint16) []byte {
	for _, v := range values {
		b = binary.BigEndian.AppendUint16(b, v)
	}
	return b
}
