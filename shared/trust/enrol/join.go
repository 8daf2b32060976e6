package enrol

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"smesh/shared/config"
	"smesh/shared/trust/identity"
	"smesh/shared/wire"
	"smesh/shared/wire/seal"
)

// joiner is a key request by a node that runs no daemon, with what it has noticed on the way.
type joiner struct {
	*sockets
	request *KeyRequest
	pace    Pace
	// relay is the neighbour that answered last, and is asked alone while it does.
	relay                    netip.AddrPort
	tries                    int
	heard, forged, cutInHalf bool
}

// Join presents a token on the node's backbone links, and to its uplink.peers,
// until the gateway answers or the timeout passes. An exit, which can dial nobody,
// presents it to the gateways that dial it. It changes nothing on the machine.
// It calls answered for each part of the grant but the last.
func Join(ctx context.Context, s config.Settings, self identity.Identity, token Token, timeout time.Duration, answered func()) (*Grant, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	sockets, err := openSockets(ctx, s)
	if err != nil {
		return nil, err
	}
	defer sockets.close()
	j := joiner{sockets: sockets}
	retry, deadline := time.NewTimer(0), time.After(timeout)
	defer retry.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil, errors.New("interrupted")
		case <-deadline:
			return nil, fmt.Errorf("no answer in %v: %w", timeout, j.diagnose())
		case <-retry.C:
			j.relay = netip.AddrPort{}
			if j.tries++; j.request == nil || j.request.Accepted() && j.tries > Patience {
				if j.request, err = NewKeyRequest(self, token.Gateway, Credentials{Name: s.Name, Secret: token.Secret}); err != nil {
					return nil, err
				}
			}
		case d := <-j.received:
			grant, err := j.take(d)
			if errors.Is(err, ErrUnrelated) || errors.Is(err, ErrUnauthentic) {
				continue
			}
			if grant != nil || err != nil {
				return grant, err
			}
			j.relay, j.tries, j.cutInHalf = d.from, 0, true
			j.pace.Answered(time.Now())
			answered()
		}
		j.send(j.relay, j.request.Next().Encode())
		j.pace.Asked(time.Now())
		retry.Reset(j.pace.Retry())
	}
}

func (j *joiner) take(d datagram) (*Grant, error) {
	p, ok := Decode(d.data)
	if !ok || j.request == nil {
		sealed := len(d.data) >= seal.Overhead && d.data[0] == seal.Version
		j.heard = j.heard || sealed
		// A peer handshake has just opened the way back through any NAT.
		if sealed && j.dialled && j.request != nil && !d.from.Addr().IsLinkLocalUnicast() {
			j.send(d.from, j.request.Next().Encode())
		}
		return nil, ErrUnrelated
	}
	grant, err := j.request.Take(p)
	j.forged = j.forged || errors.Is(err, ErrUnauthentic)
	return grant, err
}

func (j *joiner) diagnose() error {
	switch {
	case j.cutInHalf:
		return errors.New("the gateway accepted the token, but then fell silent; check the links, and join with a new token")
	case j.forged:
		return errors.New("a false gateway answered, which could not prove that it made the token; see that the real one is in reach")
	case j.heard && j.sent:
		return errors.New("a mesh is in range, but the gateway that made the token is not in it: " +
			"it is another mesh or a false gateway, or yours is off; check the token and the gateway")
	case j.dialled && !j.heard:
		return fmt.Errorf("no gateway has dialled this exit; list it in a running gateway's uplink.peers, and let UDP %d in",
			j.uplink.LocalAddr().(*net.UDPAddr).Port)
	case !j.sent && j.unsent != nil:
		return fmt.Errorf("nothing could be sent (%w); each of mesh.interfaces must exist and be up, with carrier", j.unsent)
	}
	return errors.New("no mesh node was heard; check the links, that a neighbour runs, and that firewalls let UDP 4796 in")
}

type datagram struct {
	from netip.AddrPort
	data []byte
}

// sockets reach whoever may relay a key request.
type sockets struct {
	link, uplink *net.UDPConn
	everyone     []netip.AddrPort
	received     chan datagram
	sent         bool
	unsent       error
	// dialled says that uplink has the port at which other gateways seek this one.
	dialled bool
}

func openSockets(ctx context.Context, settings config.Settings) (_ *sockets, err error) {
	s := &sockets{received: make(chan datagram, 64), dialled: settings.Uplink.Exit}
	if s.everyone, err = destinations(ctx, settings); err != nil {
		return nil, err
	}
	// The daemon's own port is the one that firewalls leave open.
	if s.link, err = net.ListenUDP("udp6", &net.UDPAddr{Port: wire.ControlPort}); err != nil {
		return nil, fmt.Errorf("%w; if an SMesh daemon or another `join` runs here, stop it first", err)
	}
	go s.receive(ctx, s.link)
	if len(settings.Uplink.Peers) > 0 || s.dialled {
		local := net.UDPAddr{IP: net.IPv6unspecified} // and IPv4
		if s.dialled {
			local.Port = int(settings.Uplink.Port)
		}
		if s.uplink, err = net.ListenUDP("udp", &local); err != nil {
			s.close()
			return nil, err
		}
		go s.receive(ctx, s.uplink)
	}
	return s, nil
}

func destinations(ctx context.Context, s config.Settings) (all []netip.AddrPort, err error) {
	for _, name := range s.Mesh.Interfaces { // those that are missing may yet appear
		all = append(all, netip.AddrPortFrom(netip.IPv6LinkLocalAllNodes().WithZone(name), wire.ControlPort))
	}
	for _, peer := range s.Uplink.Peers {
		addresses, failed := net.DefaultResolver.LookupNetIP(ctx, "ip", peer.Host)
		err = errors.Join(err, failed)
		for _, a := range addresses {
			all = append(all, netip.AddrPortFrom(a.Unmap(), peer.Port))
		}
	}
	if len(all) == 0 && !s.Uplink.Exit {
		return nil, errors.Join(err, errors.New("there is nowhere to look for the mesh: set mesh.interfaces, or on a gateway uplink.peers or uplink.exit"))
	}
	return all, nil
}

func (s *sockets) receive(ctx context.Context, conn *net.UDPConn) {
	buffer := make([]byte, MaxPacket+1)
	for {
		size, from, err := conn.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		select {
		case s.received <- datagram{from, slices.Clone(buffer[:size])}:
		case <-ctx.Done():
			return
		}
	}
}

// send takes the zero address for everyone. It fails for the first second or
// two of an interface, whose link-local address is still tentative.
func (s *sockets) send(to netip.AddrPort, data []byte) {
	targets := s.everyone
	if to.IsValid() {
		targets = []netip.AddrPort{to}
	}
	for _, target := range targets {
		conn := s.link
		if target.Addr().Zone() == "" && s.uplink != nil {
			conn = s.uplink
		} else if link, err := net.InterfaceByName(target.Addr().Zone()); err == nil {
			// Package net remembers a name's index, and a radio that is tuned may get a new one.
			target = netip.AddrPortFrom(target.Addr().WithZone(strconv.Itoa(link.Index)), target.Port())
		}
		if _, err := conn.WriteToUDPAddrPort(data, target); err != nil {
			s.unsent = err
		} else {
			s.sent = true
		}
	}
}

func (s *sockets) close() {
	_ = s.link.Close()
	if s.uplink != nil {
		_ = s.uplink.Close()
	}
}
