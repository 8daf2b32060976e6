package conntrack

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"smesh/gateway/owner"
	"smesh/shared/addr"
	"smesh/shared/config"
)

const (
	// From so many clients on, one pass over all connections beats one for each.
	listAllFrom = 16
	// maxLookups bounds the queries that wait for the worker. They are repeated.
	maxLookups = 1 << 16
	// The worker waits only on this machine's kernel, so its pauses are constant.
	errorPause = 100 * time.Millisecond
	// A listing keeps a processor in the kernel, where nothing preempts it. A
	// verdict gets this long to be on its way first.
	headStart = 2 * time.Millisecond
)

// jobs is the work that waits for the worker.
type jobs struct {
	list    []netip.Addr
	look    []owner.Lookup
	forget  []owner.Flow
	unstick []owner.Flow
	survey  bool
	evict   bool
	// purge ends all flows but those with a public address in keep.
	purge bool
	keep  []netip.Addr
}

// Node is what the worker needs of its node.
type Node interface {
	Context() context.Context
	WarnFor(d time.Duration, name, text, remedy string)
}

// Owners takes the worker's findings. Its methods are called from the worker's goroutine.
type Owners interface {
	// Step runs a step of the ownership machine.
	Step(func(now time.Time, m *owner.Machine))
	// Ended takes the TCP connections that have been given up.
	Ended([]owner.Flow)
	Evicted(Eviction)
}

// Worker reads and deletes tracked connections, which is too slow for the node's loop.
type Worker struct {
	owners   Owners
	table    Table
	family   addr.Family
	settings config.Uplink
	wake     chan struct{}
	looked   time.Time

	mu      sync.Mutex
	waiting jobs
}

// NewWorker returns a worker that lists no UDP to the connectionless ports.
func NewWorker(table Table, family addr.Family, owners Owners, settings config.Uplink) *Worker {
	return &Worker{owners: owners, table: table, family: family, settings: settings, wake: make(chan struct{}, 1)}
}

// Follow does the table's part of what the ownership machine wants.
func (w *Worker) Follow(out owner.Output) {
	if len(out.List)+len(out.Look)+len(out.Forget) > 0 || out.Survey {
		w.add(func(j *jobs) {
			j.survey = j.survey || out.Survey
			j.list, j.look, j.forget = append(j.list, out.List...), append(j.look, out.Look...), append(j.forget, out.Forget...)
		})
	}
}

// Unstick deletes a connection that the kernel tracks and will never translate.
func (w *Worker) Unstick(f owner.Flow) { w.add(func(j *jobs) { j.unstick = append(j.unstick, f) }) }

// Purge ends the flows that use none of the given public addresses, or whose port is no longer forwarded.
// Routed flows need none, and end only if none is given.
func (w *Worker) Purge(keep []netip.Addr) { w.add(func(j *jobs) { j.purge, j.keep = true, keep }) }

// Evict makes room in a table that is nearly full.
func (w *Worker) Evict() { w.add(func(j *jobs) { j.evict = true }) }

// add never blocks.
func (w *Worker) add(change func(*jobs)) {
	w.mu.Lock()
	change(&w.waiting)
	w.waiting.look = w.waiting.look[:min(len(w.waiting.look), maxLookups)]
	w.mu.Unlock()
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// Run works until the node ends.
func (w *Worker) Run(n Node) {
	for {
		select {
		case <-n.Context().Done():
			return
		case <-w.wake:
		}
		w.mu.Lock()
		j := w.waiting
		w.waiting = jobs{}
		w.mu.Unlock()
		// Deletions come first, so that no answer holds what has been given up.
		// Lookups come next, because they are quick and packets wait for them.
		if err := errors.Join(w.forget(j.forget), w.purge(j), w.look(j.look), w.list(j.list), w.survey(j), w.unstick(j.unstick), w.evict(j)); err != nil {
			n.WarnFor(time.Minute, "conntrack", err.Error(), "the daemon keeps trying")
			time.Sleep(errorPause)
		}
	}
}

func (w *Worker) connections(clients []netip.Addr) (all []Connection, err error) {
	if len(clients) >= listAllFrom {
		return w.table.All(w.family)
	}
	for _, client := range clients {
		own, err := w.table.Of(client)
		if err != nil {
			return nil, err
		}
		all = append(all, own...)
	}
	return all, nil
}

func (w *Worker) list(clients []netip.Addr) error {
	if len(clients) == 0 {
		return nil
	}
	time.Sleep(time.Until(w.looked.Add(headStart)))
	connections, err := w.connections(clients)
	if err != nil {
		w.add(func(j *jobs) { j.list = append(j.list, clients...) })
		return err
	}
	claims := w.claims(connections)
	w.owners.Step(func(now time.Time, m *owner.Machine) {
		for _, client := range clients {
			m.Listed(now, client, claims[client])
		}
	})
	return nil
}

// claims sorts the connections that have an owner by client.
func (w *Worker) claims(connections []Connection) map[netip.Addr][]owner.Claim {
	claims := map[netip.Addr][]owner.Claim{}
	for _, conn := range connections {
		connectionless := conn.Protocol == owner.UDP && !conn.Inbound && slices.Contains(w.settings.ConnectionlessPorts, conn.RemotePort)
		if !conn.Closed && !connectionless {
			client := owner.ClientOf(conn.Client)
			claims[client] = append(claims[client], conn.Claim)
		}
	}
	return claims
}

func (w *Worker) survey(j jobs) error {
	if !j.survey {
		return nil
	}
	connections, err := w.table.All(w.family)
	if err != nil {
		w.add(func(next *jobs) { next.survey = true })
		return err
	}
	clients := slices.Collect(maps.Keys(w.claims(connections)))
	w.owners.Step(func(now time.Time, m *owner.Machine) { m.Surveyed(now, clients) })
	return nil
}

func (w *Worker) look(lookups []owner.Lookup) error {
	for i, l := range lookups {
		owned, err := w.table.Has(Named(l.Flow))
		if err != nil {
			w.add(func(j *jobs) { j.look = append(j.look, lookups[i:]...) })
			return err
		}
		w.owners.Step(func(now time.Time, m *owner.Machine) { m.Looked(now, l, owned) })
		w.looked = time.Now()
	}
	return nil
}

// forget lists the clients' connections, because a flow of another protocol
// than TCP, UDP and ICMP can be several to the kernel.
func (w *Worker) forget(flows []owner.Flow) error {
	lost, clients := map[owner.Flow]bool{}, []netip.Addr{}
	for _, f := range flows {
		lost[f], clients = true, append(clients, owner.ClientOf(f.Client))
	}
	slices.SortFunc(clients, netip.Addr.Compare)
	connections, err := w.connections(slices.Compact(clients))
	for _, conn := range connections {
		if lost[conn.Flow] {
			err = errors.Join(err, w.table.Delete(conn))
		}
	}
	return err
}

func (w *Worker) unstick(flows []owner.Flow) (err error) {
	for _, f := range flows {
		err = cmp.Or(err, w.table.Delete(Named(f)))
	}
	return err
}

func (w *Worker) revoked(c Connection) bool {
	return c.Inbound && !slices.ContainsFunc(w.settings.Forward, func(f config.Forward) bool {
		return f.Protocol == config.Transport(c.Protocol) && f.To == netip.AddrPortFrom(c.Client, c.ClientPort) && (f.Port == c.Public.Port() || c.routed())
	})
}

func (w *Worker) purge(j jobs) error {
	if !j.purge {
		return nil
	}
	connections, err := w.table.All(w.family)
	var ended []owner.Flow
	for _, conn := range connections {
		kept := slices.Contains(j.keep, conn.Public.Addr()) || conn.routed() && len(j.keep) > 0
		if kept && !w.revoked(conn) || err != nil {
			continue
		}
		if err = w.table.Delete(conn); conn.Protocol == owner.TCP && !conn.Closed {
			ended = append(ended, conn.Flow)
		}
	}
	w.owners.Ended(ended)
	if err != nil {
		w.add(func(next *jobs) {
			if !next.purge {
				next.purge, next.keep = true, j.keep
			}
		})
	}
	return err
}
