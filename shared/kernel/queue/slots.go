package queue

import "smesh/shared/addr"

// Slots numbers stations from 0, and gives a number out again once it is free.
// So a class is never removed, and there are no more than there were stations at once.
type Slots struct {
	taken map[addr.MAC]slot
	free  []int
}

type slot struct{ number, leases int }

// Take returns a station's number, for one more of its leases.
func (s *Slots) Take(station addr.MAC) int {
	held, ok := s.taken[station]
	switch last := len(s.free) - 1; {
	case ok:
	case last >= 0:
		held.number, s.free = s.free[last], s.free[:last]
	default:
		held.number = len(s.taken)
	}
	if held.leases++; s.taken == nil {
		s.taken = map[addr.MAC]slot{}
	}
	s.taken[station] = held
	return held.number
}

// Release undoes a Take.
func (s *Slots) Release(station addr.MAC) {
	held := s.taken[station]
	if held.leases--; held.leases > 0 {
		s.taken[station] = held
		return
	}
	delete(s.taken, station)
	s.free = append(s.free, held.number)
}

// Len is how many numbers have ever been given out.
func (s *Slots) Len() int { return len(s.taken) + len(s.free) }

// Stations returns the holder of each number, or the zero MAC.
func (s *Slots) Stations() []addr.MAC {
	stations := make([]addr.MAC, s.Len())
	for station, held := range s.taken {
		stations[held.number] = station
	}
	return stations
}
