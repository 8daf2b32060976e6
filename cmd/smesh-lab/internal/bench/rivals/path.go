package rivals

import (
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/mdlayher/packet"

	"smesh/cmd/smesh-lab/internal/lab"
)

// callSize is a call's payload. It begins with the packet's number, and ends the
// frame however a protocol wraps it.
const callSize = 160

// path notes to which relay a node sends each packet of a call. It listens on
// the medium, so it suits any routing protocol.
type path struct {
	monitors []*packet.Conn

	mu     sync.Mutex
	relays map[uint32]*lab.Node
}

// watchPath returns a path that must be closed, even with an error.
func watchPath(l *lab.Lab, from string) (*path, error) {
	p := &path{relays: map[uint32]*lab.Node{}}
	for _, link := range l.Links {
		if end := slices.Index(link.Spec.Between[:], from); end >= 0 {
			monitor, err := link.Ends[end].Monitor()
			if err != nil {
				return p, err
			}
			p.monitors = append(p.monitors, monitor)
			go p.listen(monitor, l.Node(link.Spec.Between[1-end]))
		}
	}
	return p, nil
}

func (p *path) listen(monitor *packet.Conn, relay *lab.Node) {
	for frame := make([]byte, 2048); ; {
		n, _, err := monitor.ReadFrom(frame)
		if err != nil {
			return
		}
		if n > callSize && lab.IsData(frame[:n]) {
			p.mu.Lock()
			p.relays[binary.BigEndian.Uint32(frame[n-callSize:])] = relay
			p.mu.Unlock()
		}
	}
}

func (p *path) close() {
	for _, monitor := range p.monitors {
		_ = monitor.Close() // it was only read
	}
}

// turns returns the relays in the order in which they have carried the call.
func (p *path) turns() (relays []*lab.Node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, number := range slices.Sorted(maps.Keys(p.relays)) {
		relays = append(relays, p.relays[number])
	}
	return slices.Compact(relays)
}

func (p *path) changes() int { return max(0, len(p.turns())-1) }

// relay returns the one in use.
func (p *path) relay() (*lab.Node, error) {
	turns := p.turns()
	if len(turns) == 0 {
		return nil, errors.New("no relay carries the call")
	}
	return turns[len(turns)-1], nil
}
