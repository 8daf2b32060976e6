package membership

import (
	"testing"

	"smesh/shared/config"
	"smesh/shared/trust/policy"
)

func TestAllWhoHoldAKeyAgreeOnTheIPv6Prefix(t *testing.T) {
	settings, first := config.Defaults(), policy.Bytes32{1}
	founder := Membership{Key: first}
	want := founder.Prefix6(settings)
	p := policy.Policy{Version: 1, Key: policy.Epoch{Fingerprint: policy.Fingerprint(first)}}
	for _, key := range []policy.Bytes32{{2}, {3}} {
		p = p.Rotated(key)
		founder = founder.Merged(key, p, policy.Signed{})
		newcomer := Membership{}.Enrolled(key, p, policy.Signed{}, "")
		if a, b := founder.Prefix6(settings), newcomer.Prefix6(settings); a != want || b != want {
			t.Errorf("after a rotation a founder has %s and a newcomer %s, want %s", a, b, want)
		}
	}
	if other := (Membership{Key: policy.Bytes32{4}}).Prefix6(settings); other == want || !other.Addr().IsPrivate() {
		t.Errorf("another mesh has %s, beside %s", other, want)
	}
}
