package node

import (
	"encoding/json"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/node/control"
	"smesh/shared/node/loop"
	"smesh/shared/wire"
)

// This file lets a router that knows only some clients list them all, from its gateway.

const (
	partSize     = 1024
	partsAtOnce  = 16
	listingTries = 5
	// A gateway keeps maxLists for the routers that are fetching them, each until listFor after the last request.
	maxLists = 16
	listFor  = 2 * time.Second
)

var errNoListing = errors.New("only gateways know all clients of this mesh, and this router's does not answer: try again, or ask on a gateway")

type listings struct {
	awaited map[uint32]chan<- wire.Listing
	kept    []*list
}

type list struct {
	id      uint32
	data    []byte
	askedAt time.Time
}

func (l *listings) expire(now time.Time) {
	l.kept = slices.DeleteFunc(l.kept, func(kept *list) bool { return kept.data != nil && now.Sub(kept.askedAt) > listFor })
}

func (n *Node) takeListing(now time.Time, from addr.NodeID, payload []byte) {
	part, err := wire.Decode[wire.Listing](payload)
	l := &n.listings
	at := slices.IndexFunc(l.kept, func(kept *list) bool { return kept.id == part.ID })
	switch {
	case err != nil:
		n.Count("control_malformed")
	case part.Size > 0:
		select {
		case l.awaited[part.ID] <- part:
		default:
		}
	case at >= 0:
		n.sendParts(now, from, l.kept[at], part.Offset)
	case part.Offset == 0 && part.Counts:
		data, _ := json.Marshal(n.countClients()) // it fits one round, and is not kept
		n.sendParts(now, from, &list{id: part.ID, data: data}, 0)
	case part.Offset == 0 && len(l.kept) < maxLists:
		kept := &list{id: part.ID}
		l.kept = append(l.kept, kept)
		n.Go(func() {
			data, _ := json.Marshal(n.Clients())
			n.Do(func(now time.Time) {
				kept.data = data
				n.sendParts(now, from, kept, 0)
			})
		})
	}
}

func (n *Node) sendParts(now time.Time, to addr.NodeID, l *list, offset uint32) {
	l.askedAt = now
	size := uint32(len(l.data))
	for i := 0; i < partsAtOnce && offset < size; i, offset = i+1, offset+partSize {
		n.Send(to, wire.ChannelListing, wire.Encode(wire.Listing{ID: l.id, Offset: offset, Size: size, Data: l.data[offset:min(offset+partSize, size)]}))
	}
}

// fetch returns a list from the gateway, or nil if this node knows as much itself. It is not for the loop.
func (n *Node) fetch(request wire.Listing, tries int) (data []byte, err error) {
	parts := make(chan wire.Listing, 2*partsAtOnce)
	request.ID = rand.Uint32()
	defer n.Do(func(time.Time) { delete(n.listings.awaited, request.ID) })
	for silent := 0; silent < tries; silent++ {
		request.Offset = uint32(len(data))
		patience := loop.Ask(n, func(time.Time) time.Duration {
			gateway := n.View().Peer(n.directory.Registrar())
			if !n.directory.Partial() || gateway == nil {
				return 0
			}
			n.listings.awaited[request.ID] = parts
			n.Send(gateway.ID, wire.ChannelListing, wire.Encode(request))
			return time.Second/4<<silent + gateway.Wait()
		})
		if patience == 0 {
			return nil, nil
		}
		for timeout, waiting := time.After(patience), true; waiting && len(data) < int(request.Offset)+partsAtOnce*partSize; {
			select {
			case <-timeout:
				waiting = false
			case part := <-parts:
				if int(part.Offset) != len(data) {
					continue
				}
				if data, silent = append(data, part.Data...), -1; len(data) >= int(part.Size) {
					return data, nil
				}
			}
		}
	}
	return nil, errNoListing
}

// allClients is Clients for the whole mesh. Of those that it serves, a router knows more than its gateway.
func (n *Node) allClients() ([]control.Client, error) {
	data, err := n.fetch(wire.Listing{}, listingTries)
	known := n.Clients()
	if data == nil {
		return known, errors.Join(err, n.stopping())
	}
	var all []control.Client
	if err := json.Unmarshal(data, &all); err != nil {
		return nil, err
	}
	served := map[addr.MAC]bool{}
	known = slices.DeleteFunc(known, func(c control.Client) bool {
		served[c.MAC] = slices.Contains(c.Members, n.Settings.Name)
		return !served[c.MAC]
	})
	return byAddress(append(slices.DeleteFunc(all, func(c control.Client) bool { return served[c.MAC] }), known...)), nil
}

// shortName is what tells node addresses apart. A node that is starting has none.
func shortName(node netip.Addr) uint16 {
	if !node.Is4() {
		return 0
	}
	return uint16(addr.Uint32(node))
}

// countClients returns how many clients each node serves, by its shortName.
func (n *Node) countClients() map[uint16]int {
	served := map[uint16]int{}
	for mac := range n.View().Clients() {
		if lease, _ := n.View().Lease(mac); !lease.Away && !lease.Idle && lease.Router.Reachable {
			served[shortName(lease.Router.Address)]++
		}
	}
	return served
}

// wholeStatus is Status with the gateway's count of other nodes' clients, if this node has too few and that comes soon.
func (n *Node) wholeStatus() (control.Status, error) {
	data, _ := n.fetch(wire.Listing{Counts: true}, 1)
	status := n.Status()
	if served := map[uint16]int{}; data != nil && json.Unmarshal(data, &served) == nil {
		for i, node := range status.Nodes {
			if node.ID != status.ID {
				status.Nodes[i].Clients = served[shortName(node.Address)]
			}
		}
	}
	return status, n.stopping()
}
