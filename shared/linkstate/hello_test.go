package linkstate

import (
	"testing"
	"time"

	"smesh/shared/wire"
)

func TestOnlyHellosThatWereSentCountAsLost(t *testing.T) {
	const missed = 0
	for name, c := range map[string]struct {
		seqs     []uint16
		lagMS    uint16
		delivery uint8
	}{
		"a sender that stalls":          {[]uint16{1, 2, missed, missed, missed, 3}, 0, 100},
		"one lost before a stall":       {[]uint16{1, missed, missed, missed, 3}, 0, 88},
		"three lost":                    {[]uint16{1, missed, missed, missed, 5}, 0, 63},
		"three lost from one that lags": {[]uint16{1, missed, missed, missed, 5}, 500, 63},
		"lost before the first":         {[]uint16{missed, missed, 7}, 0, 75},
		"a first from one that lags":    {[]uint16{missed, missed, 7}, 500, 100},
		"one overtaken":                 {[]uint16{1, 3, 2, 4}, 0, 100},
		"one overtaken and one lost":    {[]uint16{1, 4, 2, 5}, 0, 88},
	} {
		var n neighbour
		for _, seq := range c.seqs {
			if seq == missed {
				n.hellos.miss(time.Time{})
			} else {
				n.hearHello(time.Time{}, wire.Hello{Seq: seq, IntervalMS: 1000, LagMS: c.lagMS})
			}
		}
		if got := n.hellos.delivery(); got != c.delivery {
			t.Errorf("%s: delivery is %d%%, want %d%%", name, got, c.delivery)
		}
	}
}
