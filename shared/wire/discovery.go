package wire

import "smesh/shared/addr"

// ServiceType is a DNS-SD type in lower case, like _ipp._tcp.
type ServiceType string

// MaxServiceTypes is how many fit in a record.
const MaxServiceTypes = 30

// Catalogues lists the types of service that the origin's clients offer.
type Catalogues struct {
	All []Catalogue `cbor:"1,keyasint,omitempty"`
}

// Catalogue names an encoded list of the Services of one type at one router.
type Catalogue struct {
	_      struct{} `cbor:",toarray"`
	Type   ServiceType
	Digest uint32
}

// Service is what a client offers, at its lease's address.
type Service struct {
	Client addr.MAC `cbor:"1,keyasint"`
	// Instance and Host are single labels.
	Instance string `cbor:"2,keyasint"`
	Host     string `cbor:"3,keyasint"`
	Port     uint16 `cbor:"4,keyasint"`
	// Text is the data of its TXT record.
	Text string `cbor:"5,keyasint,omitempty"`
}

// Discovery is a payload on ChannelDiscovery. One field is set.
type Discovery struct {
	Fetch   *Fetch   `cbor:"1,keyasint,omitempty"`
	Part    *Part    `cbor:"2,keyasint,omitempty"`
	Browser *Browser `cbor:"3,keyasint,omitempty"`
}

// Fetch asks for a catalogue's bytes from an offset on.
type Fetch struct {
	Catalogue Catalogue `cbor:"1,keyasint"`
	Offset    uint32    `cbor:"2,keyasint,omitempty"`
}

// Part answers a Fetch.
type Part struct {
	Fetch Fetch  `cbor:"1,keyasint"`
	Data  []byte `cbor:"2,keyasint"`
	More  bool   `cbor:"3,keyasint,omitempty"`
}

// Browser tells a client's new router what the client browses for.
type Browser struct {
	Client addr.MAC      `cbor:"1,keyasint"`
	Types  []ServiceType `cbor:"2,keyasint"`
}
