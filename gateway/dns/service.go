package dns

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
	"smesh/shared/wire"
)

const resolvConf = "/etc/resolv.conf"

// rootServers asks for the root's NS records, which every resolver has in its cache.
var rootServers = message{0, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 2, 0, 1}

// Node is what the service needs of its node.
type Node interface {
	loop.Doer
	View() *linkstate.View
	Every(time.Duration, func(time.Time))
	OnClose(func())
	Add(counter string, amount uint64)
	Refuse(counter string, amount uint64, text, remedy string)
	Report(name string, err error, remedy string)
	Warn(name, text, remedy string)
	Clear(name string)
}

// Config is what the service is told.
type Config struct {
	// Resolvers is empty for the machine's.
	Resolvers []netip.AddrPort
	Port      uint16
	// DHCP and Reaches say what the mesh's own names are, and who may know them.
	DHCP    config.DHCP
	Plan    addr.Plan
	Reaches func(from, to string) bool
	// Offered says that clients are told to ask here. If not, a failure is no fault.
	Offered bool
	// Changed is called when Fault or Upstreams has.
	Changed func(time.Time)
}

// Service keeps a server listening at the node's address, and watches its resolvers.
type Service struct {
	node   Node
	cfg    Config
	server server
	// at holds the node's address in each family.
	at     [2]netip.Addr
	stop   [2]func()
	known  []netip.AddrPort
	fault  wire.Fault
	leases map[addr.MAC][]netip.Addr

	mu       sync.Mutex
	health   health
	stations map[netip.Addr]addr.MAC
}

// Start serves from the first ServeAt on.
func Start(n Node, cfg Config) *Service {
	s := &Service{node: n, cfg: cfg, leases: map[addr.MAC][]netip.Addr{}, stations: map[netip.Addr]addr.MAC{}}
	s.server = server{
		upstreams: upstreams{list: func() []netip.AddrPort { return cfg.Resolvers }},
		queries:   newShares(MaxQueries, MaxQueriesPerStation), connections: newShares(MaxConnections, MaxConnectionsPerStation),
		stationOf: s.stationOf, ended: s.ended, malformed: func() { n.Add("dns_malformed", 1) },
	}
	s.server.local = local{
		loop: n, cache: newCache(), hit: func() { n.Add("dns_cached", 1) },
		zone: zone{domain: cfg.DHCP.Domain + ".", plan: cfg.Plan, names: newNames(n.View(), cfg.DHCP.Fixed, cfg.Reaches)},
	}
	if len(cfg.Resolvers) == 0 {
		s.server.upstreams = upstreams{list: FromFile(resolvConf), machines: true}
	}
	s.known = s.server.upstreams.list()
	n.Add("dns_malformed", 0)
	n.Add("dns_failed", 0)
	n.Every(time.Second, s.housekeep)
	if cfg.Offered {
		n.Every(tick, s.watch)
	}
	n.OnClose(s.close)
	return s
}

func (s *Service) close() {
	for _, stop := range s.stop {
		if stop != nil {
			stop()
		}
	}
}

// Upstreams lists the resolvers that are asked.
func (s *Service) Upstreams() []netip.AddrPort { return s.known }

// Fault says whether clients get no answers.
func (s *Service) Fault() wire.Fault { return s.fault }

// ServeAt listens at an address, in place of any earlier one of its family. A site that blocks never listens.
func (s *Service) ServeAt(at netip.Addr) {
	family := addr.FamilyOf(at)
	if self := s.node.View().Self(); s.stop[family] != nil && at == s.at[family] || !at.IsValid() || self.IsSite() && s.node.View().OnlyExits() {
		return
	}
	if s.stop[family] != nil {
		s.stop[family]()
	}
	var err error
	s.at[family] = at
	s.stop[family], err = s.server.listen(netip.AddrPortFrom(at, s.cfg.Port))
	s.node.Report(addr.Pick(family, "dns", "dns6"), err, fmt.Sprintf("stop the program that has port %d", s.cfg.Port))
}

// FollowClients takes the clients whose claims have changed.
func (s *Service) FollowClients(clients []addr.MAC) {
	s.mu.Lock()
	defer s.mu.Unlock()
	view := s.node.View()
	follow := func(a netip.Addr) {
		if holder, ok := view.Holder(a); ok {
			s.stations[a] = holder.Station()
		} else {
			delete(s.stations, a)
		}
	}
	for _, mac := range clients {
		s.server.local.zone.names.follow(mac)
		touched := s.leases[mac]
		delete(s.leases, mac)
		if lease, has := view.Lease(mac); has {
			s.leases[mac] = []netip.Addr{lease.Address, view.Prefix6(lease.Client).Addr()}
		}
		for _, a := range append(touched, s.leases[mac]...) {
			if a.IsValid() {
				follow(a)
			}
		}
	}
}

// stationOf gives all addresses whose claims have yet to arrive one share.
func (s *Service) stationOf(client netip.Addr) addr.MAC {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stations[addr.Held(client).Addr()]
}

func (s *Service) ended(asked time.Time, answer message) {
	if answer == nil {
		s.node.Add("dns_failed", 1)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.health.served(time.Now(), asked, answer)
}

func (s *Service) housekeep(now time.Time) {
	for _, at := range s.at {
		s.ServeAt(at)
	}
	if list := s.server.upstreams.list(); !slices.Equal(list, s.known) {
		s.known = list
		s.cfg.Changed(now)
	}
	s.tellRefusals(s.server.queries, "DNS queries that wait")
	s.tellRefusals(s.server.connections, "TCP connections to the DNS server")
}

func (s *Service) tellRefusals(of *shares, what string) {
	refused, greedy := of.takeRefusals()
	if refused == 0 {
		return
	}
	text := "there are too many " + what + ", and further ones are refused"
	if greedy.IsValid() {
		who := greedy.String()
		if holder, ok := s.node.View().Holder(greedy); ok {
			who += fmt.Sprintf(" (%s, station %s)", cmp.Or(holder.Name, "no name"), holder.Station())
		}
		text = fmt.Sprintf("client %s has its share of %s, and gets no more", who, what)
	}
	s.node.Refuse("dns_refused", refused, text, "find out what the client is doing, and check that the upstream resolvers answer promptly")
}

func (s *Service) watch(now time.Time) {
	if !s.at[addr.IPv4].IsValid() {
		return
	}
	view, spacing := s.node.View(), probeSeldom
	for p := range view.Reachable() {
		if p.Gateway != nil && p != view.Self() {
			spacing = probeSoon
			break
		}
	}
	load := view.Self().Load
	line := load.RoundTrip + load.Spread + load.Delay
	if load.Congested { // a full queue drops probes too
		line += deadAfter
	}
	answers := !view.Self().IsSite() || len(view.Exits()) == 0
	s.mu.Lock()
	due, dead := answers && s.health.pass(now, spacing), answers && s.health.dead(line)
	s.mu.Unlock()
	if due {
		go s.probe()
	}
	fault := wire.NoFault
	if dead || s.stop[addr.IPv4] == nil {
		fault = wire.FaultResolver
	}
	switch name := wire.FaultResolver.String(); {
	case !dead:
		s.node.Clear(name)
	case len(s.known) == 0:
		s.node.Warn(name, "clients' DNS queries fail because "+resolvConf+" names no resolver", "set uplink.resolvers")
	default:
		s.node.Warn(name, fmt.Sprintf("clients' DNS queries fail because no upstream resolver answers: %v", s.known),
			"mend the resolver or the way to it, or list one that works in uplink.resolvers")
	}
	if fault != s.fault {
		s.fault = fault
		s.cfg.Changed(now)
	}
}

func (s *Service) probe() {
	answer := s.server.upstreams.ask(s.node.Context(), "udp", rootServers)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.health.probed(time.Now(), answer)
}
