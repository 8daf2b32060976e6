package dns

import (
	"fmt"
	"testing"
	"time"

	"github.com/miekg/dns"
)

func answerWith(t *testing.T, query *dns.Msg, rcode int, text string) message {
	t.Helper()
	reply := new(dns.Msg).SetRcode(query, rcode)
	rr, err := dns.NewRR(text)
	if _, isSOA := rr.(*dns.SOA); isSOA {
		reply.Ns = []dns.RR{rr}
	} else if rr != nil {
		reply.Answer = []dns.RR{rr}
	}
	raw, packing := reply.Pack()
	if err != nil || packing != nil {
		t.Fatal(err, packing)
	}
	return raw
}

func TestAnAnswerIsKeptForAsLongAsItSays(t *testing.T) {
	const soa = "example. 900 SOA a. b. 1 1 1 1 "
	for _, c := range []struct {
		rcode  int
		record string
		life   time.Duration
	}{
		{dns.RcodeSuccess, "a.example. 60 A 192.0.2.1", time.Minute},
		{dns.RcodeSuccess, "a.example. 86400 A 192.0.2.1", time.Hour},
		{dns.RcodeSuccess, "a.example. 0 A 192.0.2.1", 0},
		{dns.RcodeSuccess, soa + "30", 30 * time.Second},
		{dns.RcodeNameError, soa + "3600", 5 * time.Minute},
		{dns.RcodeNameError, "", 0},
		{dns.RcodeServerFailure, soa + "30", 0},
	} {
		kept, now, query := newCache(), time.Now(), new(dns.Msg).SetQuestion("a.example.", dns.TypeA)
		kept.put(now, query, answerWith(t, query, c.rcode, c.record))
		if kept.get(now.Add(c.life), query) != nil || c.life > 0 && kept.get(now.Add(c.life-time.Second), query) == nil {
			t.Errorf("%s %q is not kept for just %v", dns.RcodeToString[c.rcode], c.record, c.life)
		}
	}
}

func TestACachedAnswerIsTheAskersOwn(t *testing.T) {
	kept, now, first := newCache(), time.Now(), new(dns.Msg).SetQuestion("a.example.", dns.TypeA)
	kept.put(now, first, answerWith(t, first, dns.RcodeSuccess, "a.example. 60 A 192.0.2.1"))
	second := new(dns.Msg).SetQuestion("A.eXample.", dns.TypeA)
	got := kept.get(now.Add(25*time.Second), second)
	if got == nil || got.Id != second.Id || got.Question[0] != second.Question[0] || got.Answer[0].Header().Ttl != 35 {
		t.Errorf("want the second asker's ID and spelling, and 35 s left, got\n%v", got)
	}
	signed, bySubnet := second.Copy().SetEdns0(1232, true), second.Copy().SetEdns0(1232, false)
	bySubnet.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_SUBNET{Code: dns.EDNS0SUBNET}}
	if kept.get(now, signed) != nil || kept.get(now, bySubnet) != nil {
		t.Error("a query for signatures, or for one subnet, got the plain answer")
	}
}

func TestTheCacheIsBounded(t *testing.T) {
	kept, now := newCache(), time.Now()
	for i := range cacheEntries + 100 {
		query := new(dns.Msg).SetQuestion(fmt.Sprintf("%d.example.", i), dns.TypeA)
		kept.put(now, query, answerWith(t, query, dns.RcodeSuccess, "a.example. 60 A 192.0.2.1"))
	}
	if got := kept.entries.Len(); got != cacheEntries {
		t.Errorf("it holds %d answers, want %d", got, cacheEntries)
	}
}
