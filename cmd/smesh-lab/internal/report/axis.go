package report

import (
	"math"
	"slices"
	"strconv"
)

// Axis is linear and includes zero, unless it is Log or has Categories.
type Axis struct {
	Label string
	Log   bool
	// Max, when set, ends a linear axis there, so that plots can line up.
	Max        float64
	Categories []string
}

type tick struct {
	At    float64
	Label string
}

// scale maps the values from low to high onto the places from and to.
type scale struct {
	log       bool
	low, high float64
	from, to  float64
	ticks     []tick
}

func (a Axis) fit(values []float64, from, to float64) scale {
	s := scale{log: a.Log, from: from, to: to}
	values = slices.DeleteFunc(values, func(v float64) bool { return !finite(v) || a.Log && v <= 0 })
	if len(values) == 0 {
		values = []float64{1}
	}
	least, most := slices.Min(values), slices.Max(values)
	switch {
	case len(a.Categories) > 0:
		s.low, s.high = -0.5, float64(len(a.Categories))-0.5
		for i, name := range a.Categories {
			s.ticks = append(s.ticks, tick{s.place(float64(i)), name})
		}
	case a.Log:
		s.low = math.Floor(math.Log10(least))
		s.high = max(s.low+1, math.Ceil(math.Log10(most)))
		for power := s.low; power <= s.high; power++ {
			s.mark(math.Pow(10, power))
		}
	default:
		s.fitLinear(min(0, least), max(0, most), a.Max)
	}
	return s
}

func (s *scale) fitLinear(least, most, limit float64) {
	if limit > 0 {
		most = limit
	}
	if most == least {
		most++
	}
	step := roundUp((most - least) / 8)
	s.low, s.high = math.Floor(least/step)*step, math.Ceil(most/step)*step
	if limit > 0 {
		s.high = limit
	}
	for i := math.Round(s.low / step); i*step <= s.high+step/1e6; i++ {
		s.mark(i * step)
	}
}

func (s *scale) mark(value float64) {
	s.ticks = append(s.ticks, tick{s.place(value), strconv.FormatFloat(value, 'g', 7, 64)})
}

// roundUp returns the next of 1, 2 or 5 times a power of ten.
func roundUp(v float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(v)))
	for _, factor := range []float64{1, 2, 5} {
		if v <= factor*power {
			return factor * power
		}
	}
	return 10 * power
}

// place puts a value that is out of range at the edge.
func (s scale) place(value float64) float64 {
	if s.log {
		value = math.Log10(max(value, math.SmallestNonzeroFloat64))
	}
	share := min(1, max(0, (value-s.low)/(s.high-s.low)))
	return math.Round((s.from+share*(s.to-s.from))*10) / 10
}
