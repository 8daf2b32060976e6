package uplink

import (
	"net/netip"
	"testing"
)

func TestNewFlowsGetTheBestAddressThatIsAnswered(t *testing.T) {
	address := func(text string) own { return own{Prefix: netip.MustParsePrefix(text)} }
	local, old, next := address("fd00::2/64"), address("2001:db8:1::2/64"), address("2001:db8:2::2/64")
	var s sources
	checks := func(count int, answered ...own) {
		for range count {
			for i, a := range answered {
				s.answered(a.Addr(), i == 0)
			}
		}
	}
	want := func(best own, silent int, when string) {
		t.Helper()
		got, others := s.ranked()
		for _, other := range others {
			if other.Silent {
				silent--
			}
		}
		if got != best.Prefix || silent != 0 {
			t.Errorf("%s: got %s and %v", when, got, others)
		}
	}
	s.update([]own{local, old})
	want(old, 0, "at the start")
	s.update([]own{local, old, next})
	checks(1, local, old)
	want(old, 0, "before the new prefix is answered")
	checks(1, local, old, next)
	want(next, 0, "once it is")
	checks(avoidAfter, local, old)
	want(old, 0, "when it stops working")

	next.deprecated = true
	s.update([]own{local, old, next})
	checks(1, next, local, old)
	want(old, 0, "with the newer one deprecated")
	checks(silentAfter, old, local)
	want(old, 1, "when that is withdrawn")
	if got := s.checked(); len(got) != 2 {
		t.Errorf("checks still come from %v", got)
	}
}
