package wire

import "smesh/shared/addr"

// MaxAccessPoints is how many fit in a record, and MaxNeighbourReport bounds the Report of each.
const (
	MaxAccessPoints    = 20
	MaxNeighbourReport = 32
)

// AccessPoints lists those that the origin runs for its clients.
type AccessPoints struct {
	All []AccessPoint `cbor:"1,keyasint,omitempty"`
}

// AccessPoint is one SSID on one radio.
type AccessPoint struct {
	BSSID addr.MAC `cbor:"1,keyasint"`
	// SSID is a checksum of it.
	SSID uint32 `cbor:"2,keyasint"`
	// Report is the body of its Neighbor Report element, or empty if it has no 802.11k.
	Report []byte `cbor:"3,keyasint,omitempty"`
}
