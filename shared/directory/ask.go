package directory

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const (
	// After askTries a router goes on with what it knows, as in a partition.
	askTries = 4
	// answerFor is how long an answer counts, also one that there is no such lease.
	answerFor = 2 * time.Second
	// These bound what made-up MACs and addresses can cost.
	asksPerSecond = 100
	asksAtOnce    = 400
	maxWaiting    = 8
	// spareHashes is how many free addresses and /64s of a station's an answer covers.
	spareHashes = 2
	maxHashes   = 32
)

// questions are a router's to its registrar.
type questions struct {
	open     []*question
	answered map[wire.LeaseRequest]time.Time
	budget   *rate.Limiter
	refused  uint64
	// heardAt is when the last answer came.
	heardAt time.Time
}

type question struct {
	wire.LeaseRequest
	tries            int
	askedAt, againAt time.Time
	waiting          []func(time.Time)
}

func newQuestions() questions {
	return questions{answered: map[wire.LeaseRequest]time.Time{}, budget: rate.NewLimiter(asksPerSecond, asksAtOnce)}
}

func (q *questions) find(r wire.LeaseRequest) int {
	return slices.IndexFunc(q.open, func(open *question) bool { return open.LeaseRequest == r })
}

func (q *questions) forget(now time.Time) {
	for r, at := range q.answered {
		if now.Sub(at) > answerFor {
			delete(q.answered, r)
		}
	}
}

// TakeRefusals returns how many calls of When have been dropped at a limit since the last call.
func (m *Machine) TakeRefusals() (count uint64) {
	count, m.questions.refused = m.questions.refused, 0
	return count
}

// When calls then as soon as the view holds the leases that bear on a request: at once,
// or from Receive or Tick. It may call the machine. Past a limit it is never called.
func (m *Machine) When(now time.Time, r wire.LeaseRequest, then func(time.Time)) {
	q := &m.questions
	if !m.Partial() || m.knows(r) || now.Sub(q.answered[r]) < answerFor {
		then(now)
		return
	}
	switch at := q.find(r); {
	case at >= 0 && len(q.open[at].waiting) < maxWaiting:
		q.open[at].waiting = append(q.open[at].waiting, then)
	case at < 0 && q.budget.AllowN(now, 1):
		q.open = append(q.open, &question{LeaseRequest: r, waiting: []func(time.Time){then}})
	default:
		q.refused++
	}
}

func (m *Machine) knows(r wire.LeaseRequest) bool {
	leases := m.view.Station(r.Station)
	_, held := m.view.Holder(r.Address)
	return (!r.Station.IsStation() || len(leases) > 0) && (held || !m.isClient(r.Address)) &&
		(r.Name == "" || slices.ContainsFunc(leases, func(l linkstate.Claim) bool { return addr.HostNameOf(l.Name) == r.Name }))
}

func (m *Machine) isClient(a netip.Addr) bool { return m.plan.IsClient(a) || m.plan.SubnetOf(a) != 0 }

func (m *Machine) repeatQuestions(now time.Time) {
	registrar := m.view.Peer(m.audience.registrar)
	for i, q := range m.questions.open {
		if q.tries < askTries && registrar != nil && !now.Before(q.againAt) {
			// A registrar that answers nothing is more likely busy than deaf, so only the oldest is repeated.
			if q.tries == 0 || i == 0 || m.questions.heardAt.After(q.askedAt) {
				q.askedAt = now
				m.out.Post(registrar.ID, wire.Letter{Ask: &q.LeaseRequest})
			}
			q.againAt = now.Add(minRetry<<q.tries + registrar.Wait() + 2*m.view.Lag())
			q.tries++
		}
		m.due(now, q.againAt)
	}
}

func (m *Machine) giveUpQuestions(now time.Time) {
	for _, q := range slices.Clone(m.questions.open) {
		if !m.on || q.tries == askTries && !now.Before(q.againAt) {
			m.answered(now, q.LeaseRequest)
		}
	}
}

func (m *Machine) answered(now time.Time, r wire.LeaseRequest) {
	q := &m.questions
	if at := q.find(r); at >= 0 {
		waiting := q.open[at].waiting
		q.open, q.answered[r] = slices.Delete(q.open, at, at+1), now
		for _, then := range waiting {
			then(now)
		}
	}
}

// answer is a gateway's part. The asker repeats its question, so the letters have no serial.
func (m *Machine) answer(now time.Time, to addr.NodeID, r wire.LeaseRequest) {
	if f := m.files[r.Client]; r.Client.IsStation() {
		if f != nil && (!r.Firsthand || slices.ContainsFunc(f.claims, func(c claim) bool { return c.registered && c.Live() })) {
			m.post(to, prompt, r.Client)
		}
		return
	}
	var e envelope
	for _, mac := range m.bearingOn(r) {
		if f := m.files[mac]; f != nil && !e.add(m.fileFor(now, f, to)) {
			m.out.Post(to, e.Letter)
			e = envelope{}
			e.add(m.fileFor(now, f, to))
		}
	}
	e.Answers = &r
	m.out.Post(to, e.Letter)
}

// bearingOn returns a station's own leases, those that it might collide with, and the last that has a name.
func (m *Machine) bearingOn(r wire.LeaseRequest) (macs []addr.MAC) {
	add := func(leases ...linkstate.Claim) {
		for _, lease := range leases {
			if lease.Client != nil && !slices.Contains(macs, lease.MAC) {
				macs = append(macs, lease.MAC)
			}
		}
	}
	if r.Station.IsStation() {
		add(m.view.Station(r.Station)...)
		for try, free := 0, 0; try < maxHashes && free < spareHashes; try++ {
			near := m.view.LeasesNear(m.plan.Client(r.Station, try))
			if add(near...); len(near) == 0 {
				free++
			}
		}
	}
	if r.Station.IsStation() && m.plan.HasIPv6() {
		tries, free := 0, 0
		for s := range m.plan.Subnets(r.Station) {
			holder, held := m.view.SubnetHolder(s)
			if add(holder); !held {
				free++
			}
			if tries++; tries == maxHashes || free == spareHashes {
				break
			}
		}
	}
	if r.Address.Is4() {
		add(m.view.LeasesNear(r.Address)...)
	} else if holder, held := m.view.Holder(r.Address); r.Address.IsValid() && held {
		add(holder)
	}
	if r.Name != "" {
		add(m.view.LastNamed(r.Name))
	}
	return macs
}
