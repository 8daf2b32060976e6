package linkstate

import (
	"testing"
	"time"
)

func TestTrainsThatMetAQueueAreRepeatedAfterIt(t *testing.T) {
	for after, again := range map[time.Duration]bool{3 * time.Second: true, time.Minute: false} {
		now := time.Unix(1e9, 0)
		r := rateMeter{samples: []uint32{2000, 2000, 2000}, sampledAt: now}
		r.followQueue(now.Add(after), true)
		if r.followQueue(now.Add(time.Hour), false); r.measured() == again {
			t.Errorf("after a queue that stood %v after the trains, they are repeated: %t", after, !again)
		}
	}
}

func TestTrainsMeasureTheRateAfterABurst(t *testing.T) {
	var r rateMeter
	// One train is stretched by other traffic, one is squeezed, and each starts with a burst.
	for _, gap := range []time.Duration{5 * time.Millisecond, 960 * time.Microsecond, 0} {
		if r.kbit(54000) != 54000 {
			t.Fatal("a low rate is believed too early")
		}
		for i := range trainLength {
			r.arrived(time.Time{}, uint8(i), time.Duration(max(i-8, 0))*gap)
		}
	}
	if got := r.kbit(54000); got != 10000 {
		t.Errorf("got %d kbit/s, want 10000", got)
	}
}

func TestTrainsGoOnWhileOneWasMuchFaster(t *testing.T) {
	const stretched = 400 * time.Microsecond
	now := time.Unix(1e9, 0)
	for _, c := range []struct {
		gaps         []time.Duration
		trains, kbit int
	}{
		{[]time.Duration{stretched, stretched, 0, 0, 0, 0}, 4, trainMaxKbit},
		{[]time.Duration{stretched, stretched, stretched, 0, 0, 0}, 3, 24000},
		{[]time.Duration{0, stretched, stretched, 0, stretched, stretched, 0}, 6, 24000},
	} {
		var r rateMeter
		trains := 0
		for ; r.askAt.Sub(now) < trainRefresh; trains++ {
			r.asked(now, 0)
			for i := range trainLength {
				r.arrived(now, uint8(i), time.Duration(i)*c.gaps[trains])
			}
		}
		if trains != c.trains || int(r.kbit(0)) != c.kbit {
			t.Errorf("%v: %d kbit/s after %d trains", c.gaps, r.kbit(0), trains)
		}
	}
}
