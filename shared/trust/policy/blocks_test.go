package policy

import (
	"testing"

	"smesh/shared/addr"
)

func TestTheLastWordOnAStationCounts(t *testing.T) {
	mac := addr.MAC{2}
	blocked := Blocks{}.With(Block{MAC: mac, Version: 1})
	lifted := blocked.With(Block{MAC: mac, Version: 2, Lifted: true})
	for name, test := range map[string]struct {
		a, b Blocks
		want int
	}{
		"a policy with no list": {blocked, Blocks{}, 1},
		"a later lifting":       {blocked, lifted, 0},
		"both at once":          {lifted, blocked.With(Block{MAC: mac, Version: 2}), 1},
	} {
		if got := mergeBlocks(test.a, test.b).InForce(); len(got) != test.want {
			t.Errorf("%s: %v are in force", name, got)
		}
	}
}

func TestLiftedBlocksMakeRoomAndStayLifted(t *testing.T) {
	lasting := addr.MAC{6}
	first := Blocks{}.With(Block{MAC: lasting, Version: 1}).With(Block{MAC: addr.MAC{2}, Version: 1})
	b := first
	for i := range MaxBlocks + 1 {
		b = b.With(Block{MAC: addr.MAC{2, byte(i >> 8), byte(i)}, Version: uint64(2 + i), Lifted: true})
	}
	if got := mergeBlocks(b, first).InForce(); len(b.Words) > MaxBlocks || len(got) != 1 || got[0].MAC != lasting {
		t.Errorf("of %d words, %v are in force", len(b.Words), got)
	}
}
