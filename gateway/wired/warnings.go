package wired

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"smesh/shared/config"
)

// unlinkedAfter only delays a warning. It covers linking up across the slowest of lines.
const unlinkedAfter = 10 * time.Second

// review warns of missing links and narrow paths, and takes back the warnings that no longer hold.
func (l *Links) review(now time.Time) {
	before := l.warned
	l.warned = map[string]bool{}
	l.reviewListed(now)
	l.reviewWidths()
	for name := range before {
		if !l.warned[name] {
			l.node.Clear(name)
		}
	}
}

func (l *Links) warn(name, text, remedy string) {
	l.warned[name] = true
	l.node.Warn(name, text, remedy)
}

func (l *Links) reviewListed(now time.Time) {
	for _, p := range l.uplink.Peers {
		if cause, remedy := l.obstacle(now, p); cause == "" || l.linkedAt[p].IsZero() {
			l.linkedAt[p] = now
		} else if now.Sub(l.linkedAt[p]) > unlinkedAfter {
			l.warn(fmt.Sprintf("unlinked-%s:%d", p.Host, p.Port), fmt.Sprintf("there is no link to %s of uplink.peers: %s", p.Host, cause), remedy)
		}
	}
}

// obstacle says how far linking up with a listed peer gets, or nothing if no link is missing.
func (l *Links) obstacle(now time.Time, p config.Peer) (cause, remedy string) {
	var known, tried, answered bool
	for _, at := range l.listed[p] {
		switch c := l.candidates[at]; {
		case c == nil:
		case c.id == l.self || l.selection.spare[c.id] || l.mesh.Load().banned[c.id] || !l.wanting(l.peers[c.id]) || c.id == 0 && l.linkedFrom(now, at.Addr()):
			return "", ""
		default:
			known, tried, answered = true, tried || !c.unrouted, answered || c.answers(now)
		}
	}
	switch {
	case answered:
		return "it answers, but WireGuard does not get through", fmt.Sprintf("open or forward UDP %d to it as well", p.Port+1)
	case tried:
		return "it does not answer", fmt.Sprintf("see that it runs with this mesh's key, and open or forward UDP %d and %d to it", p.Port, p.Port+1)
	case known:
		return "this machine has no route to its address", "list an address of a family, IPv4 or IPv6, that this uplink has"
	}
	return "its name does not resolve", "correct uplink.peers, or this machine's resolver"
}

// linkedFrom finds the link that a listed peer has made although its own ports are closed.
func (l *Links) linkedFrom(now time.Time, address netip.Addr) bool {
	for _, p := range l.peers {
		if p.Endpoint.Addr() == address && !p.silent(now) {
			return true
		}
	}
	return false
}

func (l *Links) reviewWidths() {
	mesh, mtu := l.mesh.Load(), 0
	for id, p := range l.peers {
		for way, width := range map[string]int{"to": p.Width, "from": p.inWidth} {
			if width == 0 || width >= l.tunnelMTU() {
				continue
			}
			mtu = min(cmp.Or(mtu, width), width-linkOverhead)
			name := cmp.Or(mesh.names[id], id.String())
			remedy := "none is needed: larger ones are split, at some cost in speed; if this gateway's own line is the narrow one, give its uplink that MTU"
			if way == "from" {
				remedy = "upgrade " + name + ", whose release does not split all larger ones"
			}
			if bytes := width + p.overhead(); bytes+sizeStep <= mesh.uplinkMTU {
				l.warn(fmt.Sprintf("narrow-%s-%s", way, id), fmt.Sprintf("the path %s %s is narrow: its MTU is about %d bytes", way, name, bytes), remedy)
			}
		}
	}
	if l.narrowMTU.Swap(int64(mtu)) != int64(mtu) {
		l.node.Do(l.changed)
	}
}
