// Package control is the daemon's control socket, and the JSON that travels
// over it and out of the commands' --json.
package control

import (
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"smesh/shared/addr"
)

// Status is a node's account of itself and of the mesh.
type Status struct {
	Name    string      `json:"name"`
	ID      addr.NodeID `json:"id"`
	Address netip.Addr  `json:"address"`
	Version string      `json:"version"`
	// Ready is false while a daemon that has just started relearns the mesh.
	Ready         bool    `json:"ready"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	// Gateway names the gateway that new flows from here use, if any.
	Gateway string `json:"gateway"`
	// Prefix6 is set while clients get IPv6, and Gateway6 is Gateway for that.
	Prefix6  netip.Prefix `json:"prefix6,omitzero"`
	Gateway6 string       `json:"gateway6,omitempty"`
	// Exits share the new connections, and Gateway is then one of them. Line names
	// the site whose line leads there.
	Exits []string `json:"exits,omitempty"`
	Line  string   `json:"line,omitempty"`
	// Shares is set on a gateway that holds its line's queue.
	Shares *Shares `json:"shares,omitempty"`
	// Nodes holds every reachable node, this one included.
	Nodes    []Node            `json:"nodes"`
	Warnings []Warning         `json:"warnings"`
	Counters map[string]uint64 `json:"counters"`
	Runtime  Runtime           `json:"runtime"`
}

// Shares is how a gateway shares its line among clients.
type Shares struct {
	// Queue is the kernel's discipline, "cake" or "htb".
	Queue string `json:"queue"`
	// A direction whose rate is zero is not shared.
	DownMbit float64 `json:"down_mbit"`
	UpMbit   float64 `json:"up_mbit"`
}

// Runtime shows whether the daemon is growing.
type Runtime struct {
	Goroutines int    `json:"goroutines"`
	HeapBytes  uint64 `json:"heap_bytes"`
}

// Warning is a named fault with its remedy.
type Warning struct {
	Name   string `json:"name"`
	Text   string `json:"text"`
	Remedy string `json:"remedy"`
}

// WarningNoExit names the warning that an exit is missed.
const WarningNoExit = "no-exit"

// Node is one reachable node.
type Node struct {
	Name    string      `json:"name"`
	ID      addr.NodeID `json:"id"`
	Address netip.Addr  `json:"address"`
	Version string      `json:"version"`
	// MACs are those of the interfaces in its settings.
	MACs []addr.MAC `json:"macs,omitempty"`
	// Role is "gateway", "router" or "relay".
	Role    string  `json:"role"`
	Mode    string  `json:"mode,omitempty"`
	Hops    int     `json:"hops"`
	Clients int     `json:"clients"`
	Links   []Link  `json:"links"`
	Uplink  *Uplink `json:"uplink,omitempty"`
	// Exit marks a gateway that is one.
	Exit bool `json:"exit,omitempty"`
}

// Link is a usable link, as the node at its near end advertises it.
type Link struct {
	To    string      `json:"to"`
	ToID  addr.NodeID `json:"to_id"`
	Wired bool        `json:"wired"`
	// Cost is in microseconds: airtime if wireless, latency on a cable, and both over the Internet.
	Cost uint32 `json:"cost"`
	// Suspect says that it has fallen silent, and is used only as a last resort.
	Suspect bool `json:"suspect,omitempty"`
	// RoundTripMS is that of the idle link, and QueueMS what a standing queue adds. Both are coarse.
	RoundTripMS uint16 `json:"round_trip_ms,omitempty"`
	QueueMS     uint16 `json:"queue_ms,omitempty"`
}

// Uplink is a gateway's health and load.
type Uplink struct {
	Address   netip.Addr `json:"address"`
	Healthy   bool       `json:"healthy"`
	Congested bool       `json:"congested"`
	// Fault names what keeps it from being healthy, as that gateway's warning does.
	Fault string `json:"fault,omitempty"`
	// DelayMS is the time that packets wait in the uplink's queue.
	DelayMS  float64 `json:"delay_ms"`
	DownKbit uint32  `json:"down_kbit"`
	UpKbit   uint32  `json:"up_kbit"`
	// DepthMS is the longest such wait of recent congestion.
	DepthMS int64 `json:"depth_ms,omitempty"`
	// IPv6 is left out for an uplink that has never had it.
	IPv6 *UplinkIPv6 `json:"ipv6,omitempty"`
}

// UplinkIPv6 is a gateway's IPv6, whose health is apart from IPv4's.
type UplinkIPv6 struct {
	Address netip.Addr `json:"address"`
	Healthy bool       `json:"healthy"`
	// Routed says that clients keep their own addresses.
	Routed bool `json:"routed,omitempty"`
}

// Route is the best path to one node.
type Route struct {
	Node         string     `json:"node"`
	Address      netip.Addr `json:"address"`
	Via          string     `json:"via"`
	Interface    string     `json:"interface"`
	Hops         int        `json:"hops"`
	WirelessCost uint64     `json:"wireless_cost"`
	WiredCost    uint64     `json:"wired_cost"`
	// Suspect and RoundTripMS sum up the path's links, with their queues.
	Suspect     bool  `json:"suspect,omitempty"`
	RoundTripMS int64 `json:"round_trip_ms,omitempty"`
}

// Client is one client anywhere in the mesh.
type Client struct {
	// Name comes from the client and can hold anything.
	Name    string     `json:"name"`
	MAC     addr.MAC   `json:"mac"`
	Address netip.Addr `json:"address"`
	// Station is set for a device that shares the MAC of a repeater or a host. MAC is then made up.
	Station addr.MAC `json:"station,omitzero"`
	Network string   `json:"network"`
	// Prefix6 is its /64. A client that speaks only IPv6 has no Address.
	Prefix6 netip.Prefix `json:"prefix6,omitzero"`
	// Router is the serving router, and empty while the client is away.
	Router string `json:"router"`
	// Exit owns its new connections, and Line names the site whose line they take unless that is congested.
	Exit string `json:"exit,omitempty"`
	Line string `json:"line,omitempty"`
	// Members is the data group: two routers during a steered handoff.
	Members []string `json:"members"`
	// BytesUp and BytesDown count its IP packets, through all routers.
	BytesUp   uint64 `json:"bytes_up"`
	BytesDown uint64 `json:"bytes_down"`
	// Quality runs from 0 to 100, where it is known.
	Quality *int `json:"quality,omitempty"`
}

// Flow is one connection that a gateway translates or forwards to its owner.
type Flow struct {
	Protocol string         `json:"protocol"`
	Client   netip.AddrPort `json:"client"`
	Remote   netip.AddrPort `json:"remote"`
	Owner    string         `json:"owner"`
	// Public has port 0 for a flow that another gateway owns.
	Public netip.AddrPort `json:"public"`
	// Inbound marks a connection to a forwarded port. Only its owner knows that.
	Inbound bool `json:"inbound,omitempty"`
}

// EventKind says what an Event is about.
type EventKind string

// The kinds of event.
const (
	EventHandoff  EventKind = "handoff"   // Client moved From one router To another
	EventJoin     EventKind = "join"      // Client turned up at To
	EventLeave    EventKind = "leave"     // Client left From, and is served nowhere
	EventNodeUp   EventKind = "node-up"   // To became reachable
	EventNodeDown EventKind = "node-down" // To became unreachable
	EventLinkUp   EventKind = "link-up"   // the link From this node To a neighbour
	EventLinkDown EventKind = "link-down"
	EventGateway  EventKind = "gateway" // this node's new flows moved From To
	EventUplink   EventKind = "uplink"  // the uplink of gateway To changed health
	EventSettle   EventKind = "settle"  // Client became settled with gateway To
)

// Event is something that happened, as this node saw it. Every node sees the
// handoffs of the whole mesh.
type Event struct {
	Seq        uint64     `json:"seq"`
	Time       time.Time  `json:"time"`
	Kind       EventKind  `json:"kind"`
	Client     addr.MAC   `json:"client,omitzero"`
	ClientName string     `json:"client_name,omitempty"`
	Address    netip.Addr `json:"address,omitzero"`
	From       string     `json:"from,omitempty"`
	To         string     `json:"to,omitempty"`
	Reason     string     `json:"reason,omitempty"`
	// DurationMS runs, for a handoff, from the new router's joining the data
	// group to the old one's leaving it.
	DurationMS float64 `json:"duration_ms,omitempty"`
}

// Source is a running node, as the web page and the metrics read it. Its
// methods are safe to call from any goroutine.
type Source interface {
	Status() Status
	Clients() []Client
	// Events returns the remembered events with a Seq above after, oldest first.
	Events(after uint64) []Event
}

// Plain makes a name that came over the network fit to show. Terminal escapes,
// invisible characters and bytes that are not UTF-8 are spelt out, as in \x1b.
func Plain(s string) string {
	var plain strings.Builder
	for s != "" {
		r, size := utf8.DecodeRuneInString(s)
		char := s[:size]
		if r == utf8.RuneError || !strconv.IsPrint(r) {
			char = strings.Trim(strconv.Quote(char), `"`)
		}
		plain.WriteString(char)
		s = s[size:]
	}
	return plain.String()
}
