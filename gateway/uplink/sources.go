package uplink

import (
	"cmp"
	"net/netip"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
)

// An uplink has several IPv6 addresses while its provider changes the prefix, and
// nothing says how long the old one works. So checks are sent from each.
const (
	maxOthers = 7
	// These count the checks that were answered, but not at this address. An outage
	// of the whole line thus tells against none.
	avoidAfter  = 12
	silentAfter = 25
)

// Other is an address of the uplink that new flows do not get.
type Other struct {
	netip.Prefix
	// Silent says that checks from there have long gone unanswered.
	Silent bool
}

// Others ends in zero values.
type Others [maxOthers]Other

// own is an address as the kernel lists it.
type own struct {
	netip.Prefix
	deprecated bool
}

type source struct {
	own
	missed int
}

// sources holds the uplink's addresses, the latest to appear first.
type sources []source

func (s *sources) update(listed []own) {
	var come, kept sources
	for _, old := range *s {
		if at := slices.IndexFunc(listed, func(a own) bool { return a.Prefix == old.Prefix }); at >= 0 {
			kept = append(kept, source{listed[at], old.missed})
		}
	}
	for _, a := range listed {
		if !slices.ContainsFunc(kept, func(old source) bool { return old.own == a }) {
			// One that would displace another has to be answered first.
			come = append(come, source{a, avoidAfter * min(len(kept), 1)})
		}
	}
	*s = slices.Concat(come, kept)
}

// answered takes the first answer to a check, and the further ones.
func (s sources) answered(at netip.Addr, first bool) {
	for i := range s {
		if s[i].Addr() == at {
			s[i].missed = 0
		} else if first && slices.ContainsFunc(s, func(other source) bool { return other.Addr() == at }) {
			s[i].missed = min(s[i].missed+1, silentAfter)
		}
	}
}

// checked leaves out what the provider has withdrawn, and would take for forged.
func (s sources) checked() (addresses []netip.Addr) {
	best, _ := s.ranked()
	for _, a := range s[:min(len(s), 1+maxOthers)] {
		if a.Prefix == best || !a.deprecated || a.missed < silentAfter {
			addresses = append(addresses, a.Addr())
		}
	}
	return addresses
}

// ranked returns the address for new flows, and the rest. There must be one.
func (s sources) ranked() (best netip.Prefix, others Others) {
	ranked := slices.SortedStableFunc(slices.Values(s), func(a, b source) int {
		return cmp.Or(
			linkstate.TrueFirst(a.missed < avoidAfter, b.missed < avoidAfter),
			linkstate.TrueFirst(a.Addr().IsGlobalUnicast(), b.Addr().IsGlobalUnicast()),
			linkstate.TrueFirst(!addr.IsPrivate(a.Addr()), !addr.IsPrivate(b.Addr())),
			linkstate.TrueFirst(!a.deprecated, !b.deprecated),
		)
	})
	for i, other := range ranked[1:min(len(ranked), 1+maxOthers)] {
		others[i] = Other{other.Prefix, other.missed >= silentAfter}
	}
	return ranked[0].Prefix, others
}
