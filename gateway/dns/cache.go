package dns

import (
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/miekg/dns"
)

// The cache holds at most 8 MiB of answers.
const (
	cacheEntries   = 8192
	maxCachedSize  = 1024
	maxCachedTime  = time.Hour
	maxCachedEmpty = 5 * time.Minute
)

// cacheKey is all of a query that can change its answer.
type cacheKey struct {
	question                                     dns.Question
	recursive, signatures, unchecked, authentics bool
}

type cached struct {
	answer          message
	stored, expires time.Time
}

// cache keeps upstream answers as they came. Any goroutine may use it.
type cache struct{ entries *lru.Cache[cacheKey, cached] }

func newCache() cache {
	entries, _ := lru.New[cacheKey, cached](cacheEntries) // fails only for a size below 1
	return cache{entries}
}

// keyOf reports false for a query with more to it than its question, such as a client's subnet or a signature.
func keyOf(query *dns.Msg) (cacheKey, bool) {
	k := cacheKey{question: query.Question[0], recursive: query.RecursionDesired, unchecked: query.CheckingDisabled, authentics: query.AuthenticatedData}
	k.question.Name = strings.ToLower(k.question.Name)
	others := len(query.Answer) + len(query.Ns) + len(query.Extra)
	if opt := query.IsEdns0(); opt != nil && opt.Version() == 0 && !slices.ContainsFunc(opt.Option, changesAnswer) {
		k.signatures, others = opt.Do(), others-1
	}
	return k, others == 0
}

func changesAnswer(option dns.EDNS0) bool {
	return option.Option() != dns.EDNS0COOKIE && option.Option() != dns.EDNS0PADDING
}

func (c cache) put(now time.Time, query *dns.Msg, answer message) {
	var m dns.Msg
	key, plain := keyOf(query)
	if !plain || len(answer) > maxCachedSize || m.Unpack(answer) != nil || m.Truncated || len(m.Question) != 1 ||
		m.Rcode != dns.RcodeSuccess && m.Rcode != dns.RcodeNameError {
		return
	}
	life, bounded := maxCachedTime, m.Rcode == dns.RcodeSuccess && len(m.Answer) > 0
	for _, rr := range records(&m) {
		life = min(life, time.Duration(int32(rr.Header().Ttl))*time.Second) // RFC 2181, 8
	}
	for _, rr := range m.Ns {
		if soa, ok := rr.(*dns.SOA); ok { // says for how long there is no such record (RFC 2308)
			life, bounded = min(life, time.Duration(soa.Minttl)*time.Second, maxCachedEmpty), true
		}
	}
	if bounded && life > 0 {
		c.entries.Add(key, cached{slices.Clone(answer), now, now.Add(life)})
	}
}

func (c cache) get(now time.Time, query *dns.Msg) *dns.Msg {
	var m dns.Msg
	key, plain := keyOf(query)
	hit, found := c.entries.Get(key)
	if !plain || !found || !now.Before(hit.expires) || m.Unpack(hit.answer) != nil {
		return nil
	}
	m.Id, m.Question, m.Authoritative = query.Id, query.Question, false
	for _, rr := range records(&m) {
		rr.Header().Ttl -= uint32(now.Sub(hit.stored) / time.Second)
	}
	return &m
}

// records returns those with a lifetime. It takes out the OPT record, which was for one asker.
func records(m *dns.Msg) []dns.RR {
	m.Extra = slices.DeleteFunc(m.Extra, func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeOPT })
	return slices.Concat(m.Answer, m.Ns, m.Extra)
}
