// Package usage counts each client's bytes. Every router counts what passes through it and
// tells the gateways, and a client's usage is the sum of those parts. A part only grows, so
// a message may be lost or repeated, and a roam needs no handing over.
package usage

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	// news is the traffic that is worth a message at once. Less waits for lazyEvery.
	news      = 16 << 10
	lazyEvery = 10 * time.Second
	// memory is how long an account outlasts its lease, which a roam or a restart can hide for a while.
	memory = 5 * time.Minute
	// elsewhere is the counter under which a router keeps the sum of the others' parts.
	elsewhere = 0
)

// Bytes are those of IP packets from and to a client.
type Bytes struct {
	Up   uint64 `json:"up"`
	Down uint64 `json:"down"`
}

func (b Bytes) plus(c Bytes) Bytes { return Bytes{b.Up + c.Up, b.Down + c.Down} }

// book is pure. Its exported fields outlast a restart.
type book struct {
	// Counter is this node's. See wire.Usage.
	Counter  uint64                `json:"counter"`
	Accounts map[addr.MAC]*account `json:"accounts"`

	version uint64
	lazyAt  time.Time
	unsaved bool
}

type account struct {
	// Parts holds what each counter has counted.
	Parts map[uint64]Bytes `json:"parts"`

	// version orders the changes of this node's part. One that is pending has yet to get its own.
	version uint64
	pending bool
	untold  uint64
	// unleased is since when the client has had no lease, or zero.
	unleased time.Time
}

func (b *book) account(mac addr.MAC) *account {
	if b.unsaved = true; b.Accounts[mac] == nil {
		b.Accounts[mac] = &account{Parts: map[uint64]Bytes{}}
	}
	return b.Accounts[mac]
}

// add counts what has passed through this node. Adding nothing draws the others' parts from a gateway.
func (b *book) add(mac addr.MAC, more Bytes) {
	a := b.account(mac)
	a.Parts[b.Counter], a.pending, a.untold = a.Parts[b.Counter].plus(more), true, a.untold+more.Up+more.Down
}

// retell is for a book that has been loaded.
func (b *book) retell() {
	for _, a := range b.Accounts {
		_, a.pending = a.Parts[b.Counter]
	}
}

func (b *book) total(mac addr.MAC) (sum Bytes) {
	if a := b.Accounts[mac]; a != nil {
		for _, part := range a.Parts {
			sum = sum.plus(part)
		}
	}
	return sum
}

// tick gives versions to the changes that are due, and closes the accounts of clients that have gone.
func (b *book) tick(now time.Time, leased func(addr.MAC) bool) {
	lazy := !now.Before(b.lazyAt)
	if lazy {
		b.lazyAt = now.Add(lazyEvery)
	}
	for mac, a := range b.Accounts {
		if a.pending && (lazy || a.untold >= news) {
			b.version++
			a.version, a.pending, a.untold = b.version, false, 0
		}
		if leased(mac) {
			a.unleased = time.Time{}
		} else if a.unleased = cmp.Or(a.unleased, now); now.Sub(a.unleased) > memory {
			delete(b.Accounts, mac)
			b.unsaved = true
		}
	}
}

// report returns the oldest changes after a version. It has no tallies if there are none. A part
// of nothing only asks for the others', which is worth doing at one gateway.
func (b *book) report(after uint64, ask bool) wire.Usage {
	u := wire.Usage{Counter: b.Counter}
	changed := map[uint64]addr.MAC{}
	for mac, a := range b.Accounts {
		if a.version > after && (ask || a.Parts[b.Counter] != Bytes{}) {
			changed[a.version] = mac
		}
	}
	for _, u.Version = range slices.Sorted(maps.Keys(changed)) {
		mac := changed[u.Version]
		own := b.Accounts[mac].Parts[b.Counter]
		if u.Tallies = append(u.Tallies, wire.Tally{MAC: mac, Up: own.Up, Down: own.Down}); len(u.Tallies) == wire.MaxTallies {
			break
		}
	}
	return u
}

func (b *book) merge(counter uint64, tallies []wire.Tally) {
	for _, t := range tallies {
		parts := b.account(t.MAC).Parts
		parts[counter] = Bytes{max(parts[counter].Up, t.Up), max(parts[counter].Down, t.Down)}
	}
}

// take is a gateway's. It returns the acknowledgement.
func (b *book) take(report wire.Usage) wire.Usage {
	b.merge(report.Counter, report.Tallies)
	ack := wire.Usage{Counter: report.Counter, Version: report.Version, Acknowledges: true}
	for _, t := range report.Tallies {
		if all, theirs := b.total(t.MAC), b.Accounts[t.MAC].Parts[report.Counter]; all != theirs {
			ack.Tallies = append(ack.Tallies, wire.Tally{MAC: t.MAC, Up: all.Up - theirs.Up, Down: all.Down - theirs.Down})
		}
	}
	return ack
}

// clone copies what outlasts a restart.
func (b *book) clone() book {
	c := book{Counter: b.Counter, Accounts: make(map[addr.MAC]*account, len(b.Accounts))}
	for mac, a := range b.Accounts {
		c.Accounts[mac] = &account{Parts: maps.Clone(a.Parts)}
	}
	return c
}
