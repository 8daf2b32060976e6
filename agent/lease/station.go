package lease

import (
	"crypto/sha256"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// PerStation is how many leases one station may have: its own, and those of
// the devices behind it.
const PerStation = 8

// NoID is the ID of a request that has no client identifier, or its hardware address as one.
const NoID = 1

// Vacancy returns a lease of a station's that is not in use, and has no address
// yet. Its own is named by its MAC. The others have names that follow from that
// MAC alone, so nothing that a station says can name another's lease.
func (b *Book) Vacancy(station addr.MAC, device uint32) wire.Client {
	if device == 0 && len(b.view.Claims(station)) == 0 {
		return wire.Client{MAC: station}
	}
	for slot := byte(1); ; slot++ {
		sum := sha256.Sum256(append(station[:], slot))
		name := addr.MAC(sum[:])
		name[0] = 0x06 // locally administered
		if len(b.view.Claims(name)) == 0 {
			return wire.Client{MAC: name, Behind: station}
		}
	}
}

// Whose returns the lease that a request is about. A new client identifier is
// either a device that has started another system, or a second device with the
// same hardware address. Whose then returns the first one's lease as unsure: it
// is another device's if its address still answers.
func (b *Book) Whose(r Request) (lease wire.Client, sure bool) {
	leases := b.view.Station(r.MAC)
	for i, fits := range []func(linkstate.Claim) bool{
		// Some repeaters change the hardware address in broadcasts only.
		func(l linkstate.Claim) bool {
			otherID := l.ID > NoID && r.ID > NoID && l.ID != r.ID
			return l.Address == r.Address && !otherID && (l.Device == r.Device || l.ID == 0 || r.Renewing)
		},
		func(l linkstate.Claim) bool {
			return l.Device == r.Device && (l.ID == r.ID && !l.Static || l.Only6.IsValid())
		},
		func(l linkstate.Claim) bool { return l.Device == r.Device && l.Address == r.Address },
		func(l linkstate.Claim) bool { return l.Device == r.Device },
	} {
		if at := slices.IndexFunc(leases, fits); at >= 0 {
			return *leases[at].Client, i < 2
		}
	}
	return b.Vacancy(r.MAC, r.Device), true
}

// Apart is Whose for a device that has proved not to be the holder of an unsure lease.
func (b *Book) Apart(r Request) wire.Client {
	if lease, sure := b.Whose(r); sure {
		return lease
	}
	return b.Vacancy(r.MAC, r.Device)
}
