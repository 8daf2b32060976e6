package queue

import (
	"slices"
	"testing"

	"smesh/shared/addr"
)

func TestASlotIsKeptUntilTheStationsLastLeaseEnds(t *testing.T) {
	var s Slots
	repeater, phone, late := addr.MAC{2, 1}, addr.MAC{2, 2}, addr.MAC{2, 3}
	if got := []int{s.Take(repeater), s.Take(phone), s.Take(repeater)}; !slices.Equal(got, []int{0, 1, 0}) {
		t.Fatalf("the slots are %v", got)
	}
	if s.Release(repeater); !slices.Equal(s.Stations(), []addr.MAC{repeater, phone}) {
		t.Errorf("with one lease left, the stations are %v", s.Stations())
	}
	s.Release(repeater)
	if s.Take(late); !slices.Equal(s.Stations(), []addr.MAC{late, phone}) {
		t.Errorf("the free slot was not given out again: %v", s.Stations())
	}
}
