package directory

import (
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// letGo is how long a client's last router has to end its claim, beyond the round trips.
const letGo = 200 * time.Millisecond

// Publish replaces this node's claim on a client, and must wait for the link state's start.
// It reports false if there is no room.
func (m *Machine) Publish(now time.Time, client *wire.Client) bool {
	if !m.on {
		return m.links.Publish(wire.Record{Client: client})
	}
	published := *client
	f := m.open(client.MAC)
	held, leased := m.view.Lease(client.MAC)
	if leased && held.Router == m.view.Self() && f.held(m.self()) && regraded(*held.Client, published) {
		m.note(now, f, &published)
		if m.post(m.audience.registrar, late, f.mac); m.isGateway() {
			m.relay(f, false)
		}
		return true
	}
	taken := leased && held.Router != m.view.Self()
	// A move is no news to the mesh only if the router that had the client has passed it on to its followers.
	if taken {
		m.unconfirmed[f.mac] = now.Add(letGo + 2*held.Router.Wait())
	}
	m.write(now, f, &published, !leased || !sameLease(*held.Client, published) || !sound(held.Router) || !f.leased())
	return true
}

// Withdraw ends this node's claim on a client.
func (m *Machine) Withdraw(now time.Time, mac addr.MAC) {
	m.links.Withdraw(mac)
	f := m.files[mac]
	if f == nil || !f.held(m.self()) {
		return
	}
	last := !slices.ContainsFunc(f.claims, func(c claim) bool { return c.Live() && c.Router != m.self() })
	m.write(now, f, &wire.Client{MAC: mac, Turn: f.of(m.self()).Client.Turn}, last)
	delete(m.unconfirmed, mac)
	f.followers = nil
}

func sound(p *linkstate.Peer) bool { return p.Reachable && !p.Suspect }

// sameLease compares all but what changes as a client comes, goes and moves.
func sameLease(a, b wire.Client) bool {
	a.Turn, a.Away, a.Reason, a.Quality = b.Turn, b.Away, b.Reason, b.Quality
	return a == b
}

// regraded reports a change of Quality alone, which only the gateways' lists show.
func regraded(a, b wire.Client) bool {
	differs := a.Quality != b.Quality
	a.Quality = b.Quality
	return differs && a == b
}

func (m *Machine) write(now time.Time, f *file, client *wire.Client, wide bool) {
	m.note(now, f, client)
	if m.on {
		m.spread(now, f, wide, 0)
	}
}

// note is write without telling anyone. The link state's version lifts ours above those of earlier runs.
func (m *Machine) note(now time.Time, f *file, client *wire.Client) {
	m.version = max(m.version, m.links.Version()) + 1
	m.put(now, f, claim{Notice: wire.Notice{Router: m.self(), Version: m.version, Client: client}, firsthand: true, registered: m.isGateway()})
}

// disclaim tells a node that believes otherwise that we have no claim on a client.
func (m *Machine) disclaim(now time.Time, f *file, to addr.NodeID) {
	if f.of(m.self()) == nil {
		m.note(now, f, &wire.Client{MAC: f.mac})
	}
	m.post(to, prompt, f.mac)
}

// widen tells the whole mesh of a client that we have taken, unless its last router has let it go.
func (m *Machine) widen(now time.Time, mac addr.MAC) {
	delete(m.unconfirmed, mac)
	if f := m.files[mac]; f != nil && f.held(m.self()) && slices.ContainsFunc(f.claims, func(c claim) bool {
		return c.Router != m.self() && (c.Live() || c.Client.Turn == 0)
	}) {
		m.spread(now, f, true, 0)
	}
}
