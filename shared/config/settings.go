// Package config reads and checks the daemons' settings.
package config

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
)

// Role says which program the settings are for.
type Role string

// The two programs.
const (
	Agent   Role = "agent"
	Gateway Role = "gateway"
)

// FastPath says when a node starts to use its eBPF programs.
type FastPath string

// The values of mesh.fast_path.
const (
	WhenBusy FastPath = "busy"
	Always   FastPath = "always"
	Never    FastPath = "never"
)

// Directory says when moves are told only to the nodes that need them.
type Directory string

// The values of mesh.directory.
const (
	DirectoryIfLarge Directory = "auto"
	DirectoryAlways  Directory = "always"
	NoDirectory      Directory = "never"
)

// UplinkIPv6 says how clients' IPv6 leaves by an uplink that has it.
type UplinkIPv6 string

// The values of uplink.ipv6.
const (
	IPv6NAT    UplinkIPv6 = "nat"
	IPv6Routed UplinkIPv6 = "routed"
	IPv6Off    UplinkIPv6 = "off"
)

// Mode says who decides which router serves a client.
type Mode string

// The three ways to hand off.
const (
	Associated Mode = "associated"
	Steered    Mode = "steered"
	Beacon     Mode = "beacon"
)

// Heartbeat is the kind of frame by which steered routers hear a client.
type Heartbeat string

// The paper's two heartbeats.
const (
	HeartbeatARP  Heartbeat = "arp"
	HeartbeatDHCP Heartbeat = "dhcp"
)

// WithoutExit says what becomes of clients' packets while no exit is in reach.
type WithoutExit string

// The values of uplink.without_exit.
const (
	Local WithoutExit = "local"
	Block WithoutExit = "block"
)

// Settings are a daemon's effective settings.
type Settings struct {
	Name      string     `yaml:"name"`
	StateDir  string     `yaml:"state_dir"`
	RunDir    string     `yaml:"run_dir"`
	LogLevel  slog.Level `yaml:"log_level"`
	Networks  []Network  `yaml:"networks"`
	Mesh      Mesh       `yaml:"mesh"`
	Access    Access     `yaml:"access"`
	Handoff   Handoff    `yaml:"handoff"`
	DHCP      DHCP       `yaml:"dhcp"`
	Discovery Discovery  `yaml:"discovery"`
	Radio     Radio      `yaml:"radio"`
	Backbone  Backbone   `yaml:"backbone"`
	Uplink    Uplink     `yaml:"uplink"`
	Web       Web        `yaml:"web"`
}

// Mesh describes the backbone.
type Mesh struct {
	KeyFile    string   `yaml:"key_file"`
	Interfaces []string `yaml:"interfaces"`
	// Wired lists the Interfaces that cost their latency, not their airtime.
	Wired         []string      `yaml:"wired"`
	Prefix        netip.Prefix  `yaml:"prefix"`
	Prefix6       Prefix6       `yaml:"prefix6"`
	HelloInterval time.Duration `yaml:"hello_interval"`
	// ProbeInterval is how long a link's traffic may pause before it is probed.
	ProbeInterval time.Duration `yaml:"probe_interval"`
	// DeadAfter is the least silence after which a link is suspect.
	DeadAfter time.Duration `yaml:"dead_after"`
	// RateMbit is a link's assumed rate until it has been measured.
	RateMbit int `yaml:"rate_mbit"`
	// Balance sends new flows to another gateway while the nearest is congested.
	Balance bool `yaml:"balance"`
	// Internet gives a machine with no default route one through the mesh.
	Internet bool `yaml:"internet"`
	// FastPath lets packets skip routing and firewalls where their outcome is known.
	FastPath FastPath `yaml:"fast_path"`
	// Directory keeps claims out of the flood.
	Directory Directory `yaml:"directory"`
}

// Prefix6 is the value of mesh.prefix6. The zero value leaves the choice to the mesh.
type Prefix6 struct {
	Off     bool
	Network netip.Prefix
}

// Or returns the prefix to use, given the mesh's own choice. It is invalid if IPv6 is off.
func (p Prefix6) Or(chosen netip.Prefix) netip.Prefix {
	if p == (Prefix6{}) {
		return chosen
	}
	return p.Network
}

// Access describes the clients' side. Interface is empty on a relay.
type Access struct {
	Interface      string        `yaml:"interface"`
	Networks       []Port        `yaml:"networks"`
	Mode           Mode          `yaml:"mode"`
	Isolate        bool          `yaml:"isolate"`
	MaxClients     int           `yaml:"max_clients"`
	Monitor        string        `yaml:"monitor"`
	Heartbeat      Heartbeat     `yaml:"heartbeat"`
	BeaconInterval time.Duration `yaml:"beacon_interval"`
}

// Handoff tunes the quality metric of steered mode.
type Handoff struct {
	// Decay is the share of the metric that survives each heartbeat.
	Decay float64 `yaml:"decay"`
	// Threshold is the fraction by which a router must beat the serving one.
	Threshold      float64       `yaml:"threshold"`
	IdleInterval   time.Duration `yaml:"idle_interval"`
	ActiveInterval time.Duration `yaml:"active_interval"`
}

// DHCP describes the leases.
type DHCP struct {
	LeaseTime time.Duration `yaml:"lease_time"`
	// DNS is empty for the mesh's own service address.
	DNS   []netip.Addr `yaml:"dns"`
	Fixed []FixedLease `yaml:"fixed"`
	// Domain is in lower case, with no dot at its end.
	Domain string `yaml:"domain"`
}

// FixedLease reserves the /29 that Address leads for one client.
type FixedLease struct {
	MAC     addr.MAC   `yaml:"mac"`
	Address netip.Addr `yaml:"address"`
	Name    string     `yaml:"name"`
}

// Uplink describes a gateway's side toward the Internet.
type Uplink struct {
	Interface string       `yaml:"interface"`
	Peers     []Peer       `yaml:"peers"`
	Check     []netip.Addr `yaml:"check"`
	IPv6      UplinkIPv6   `yaml:"ipv6"`
	// Exit makes this gateway own all new connections of the mesh.
	Exit        bool        `yaml:"exit"`
	WithoutExit WithoutExit `yaml:"without_exit"`
	// Port takes discovery datagrams, and Port+1 WireGuard.
	Port uint16 `yaml:"port"`
	// ConnectionlessPorts are UDP ports whose flows have no owner.
	ConnectionlessPorts []uint16       `yaml:"connectionless_ports"`
	StickyAddress       bool           `yaml:"sticky_address"`
	AllowPrivate        []netip.Prefix `yaml:"allow_private"`
	// PublicAddresses are those of a router in front of the uplink.
	PublicAddresses []netip.Addr `yaml:"public_addresses"`
	// Resolvers is empty for those of resolv.conf.
	Resolvers         []netip.AddrPort `yaml:"resolvers"`
	MaxFlowsPerClient int              `yaml:"max_flows_per_client"`
	// CongestedDelay is the queueing delay at which the uplink is congested.
	CongestedDelay time.Duration `yaml:"congested_delay"`
	Forward        []Forward     `yaml:"forward"`
	// DownMbit and UpMbit are the line's rates, or zero if the gateway is not to hold its queue.
	DownMbit float64 `yaml:"down_mbit"`
	UpMbit   float64 `yaml:"up_mbit"`
}

// Checked returns the hosts of Check that are of one family: netip.Addr.Is4 or Is6.
func (u Uplink) Checked(family func(netip.Addr) bool) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(u.Check), func(a netip.Addr) bool { return !family(a) })
}

// Peer is a gateway on another island. Host is a name or an address.
type Peer struct {
	Host string
	Port uint16
}

// Web says where a gateway serves its page, metrics and health endpoint.
type Web struct {
	// Listen is the zero value when the server is off.
	Listen netip.AddrPort `yaml:"listen"`
}

// DefaultUplinkPort is the discovery port unless set.
const DefaultUplinkPort = 4797

// Defaults returns the settings that an empty file would give, less the name.
func Defaults() Settings {
	return Settings{
		StateDir: "/var/lib/smesh",
		RunDir:   "/run/smesh",
		Mesh: Mesh{
			KeyFile:       "/etc/smesh/mesh.key",
			Prefix:        addr.DefaultPrefix,
			HelloInterval: time.Second,
			ProbeInterval: 40 * time.Millisecond,
			DeadAfter:     64 * time.Millisecond,
			RateMbit:      100,
			Balance:       true,
			Internet:      true,
			FastPath:      WhenBusy,
			Directory:     DirectoryIfLarge,
		},
		Access: Access{
			Mode:           Associated,
			MaxClients:     1024,
			Heartbeat:      HeartbeatARP,
			BeaconInterval: 100 * time.Millisecond,
		},
		Handoff: Handoff{
			Decay:          0.8,
			Threshold:      0.12,
			IdleInterval:   2 * time.Second,
			ActiveInterval: 50 * time.Millisecond,
		},
		DHCP:      DHCP{LeaseTime: 30 * time.Minute, Domain: "mesh.internal"},
		Discovery: Discovery{Services: slices.Clone(printingAndCasting)},
		Backbone:  Backbone{Name: "smesh"},
		Uplink: Uplink{
			Port:                DefaultUplinkPort,
			IPv6:                IPv6NAT,
			WithoutExit:         Local,
			ConnectionlessPorts: []uint16{53, 123},
			MaxFlowsPerClient:   16384,
			CongestedDelay:      15 * time.Millisecond,
		},
		Web: Web{Listen: netip.MustParseAddrPort("127.0.0.1:9797")},
	}
}
