package air

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// queueTime is how long a full queue of a rate-limited port takes to drain.
	queueTime   = 50 * time.Millisecond
	carrierTime = 30 * time.Second
)

// Port is an interface's place on a medium. It is a veth pair whose outer end
// is in the air's namespace.
type Port struct {
	Interface
	MAC net.HardwareAddr

	medium *Medium
	index  int
	silent bool
	// shaper is nil on the ideal medium.
	shaper *shaper
}

// inlet is the index of the bridge's port by which this one's frames enter.
func (p *Port) inlet() int {
	if p.shaper != nil {
		return p.shaper.inlet
	}
	return p.index
}

func (p *Port) outer() netlink.Link { return &netlink.Device{LinkAttrs: attributes("port", p.index)} }

func (p *Port) netlink() *netlink.Handle { return p.medium.air.ns.Netlink }

// Unplug removes the interface, as when its driver is unloaded.
func (p *Port) Unplug() error { return p.netlink().LinkDel(p.outer()) }

// Plug creates the interface again after Unplug, with the same name, MAC and
// losses, but with no addresses and no rate.
func (p *Port) Plug() error {
	if err := p.plug(); err != nil {
		return fmt.Errorf("create the interface %s: %w", p.Name, err)
	}
	return nil
}

func (p *Port) plug() error {
	h, outer := p.netlink(), p.outer()
	veth := netlink.NewVeth(*outer.Attrs())
	veth.MTU, veth.MasterIndex = p.MTU, p.medium.index
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = p.Name, p.MAC, netlink.NsFd(p.Namespace.FD())
	if err := h.LinkAdd(veth); err != nil {
		return err
	}
	err := errors.Join(
		h.LinkSetFlood(outer, p.Promiscuous),
		h.LinkSetLearning(outer, !p.Promiscuous),
		p.Place(p.MAC),
	)
	if p.NoOffloads {
		err = errors.Join(err, p.medium.air.ns.DisableOffloads(veth.Name), p.Namespace.DisableOffloads(p.Name))
	}
	if p.shaper != nil {
		// The relay needs frames as a wire has them: cut to size, with checksums.
		err = errors.Join(err, p.Namespace.DisableOffloads(p.Name), p.shaper.listen(p.index))
	}
	if err := errors.Join(err, p.Namespace.Up(p.Name)); err != nil {
		return err
	}
	return errors.Join(awaitCarrier(h, veth.Name), awaitCarrier(p.Namespace.Netlink, p.Name))
}

// Place has the medium offer the frames for an address to this port alone.
func (p *Port) Place(mac net.HardwareAddr) error {
	return p.netlink().NeighSet(&netlink.Neigh{LinkIndex: p.index, Family: unix.AF_BRIDGE, Flags: netlink.NTF_MASTER, State: netlink.NUD_NOARP, HardwareAddr: mac})
}

// awaitCarrier waits for the kernel's worker to notice a carrier. Until then the
// interface and its bridge drop every frame.
func awaitCarrier(h *netlink.Handle, name string) error {
	for began := time.Now(); time.Since(began) < carrierTime; time.Sleep(time.Millisecond) {
		if link, err := h.LinkByName(name); err != nil || link.Attrs().OperState == netlink.OperUp {
			return err
		}
	}
	return fmt.Errorf("%s has no carrier after %v", name, carrierTime)
}

// SetCarrier gives or takes the interface's carrier.
func (p *Port) SetCarrier(on bool) error {
	if on {
		return p.netlink().LinkSetUp(p.outer())
	}
	return p.netlink().LinkSetDown(p.outer())
}

// SetRate limits what the interface receives, by a token bucket filter.
func (p *Port) SetRate(mbit float64) error {
	rate := uint64(mbit * 1e6 / 8)
	// A bucket of one frame shows packet pairs the rate; a millisecond's worth
	// keeps fast links from waiting on timers.
	burst := max(uint32(p.MTU)+100, uint32(rate/1000))
	err := p.netlink().QdiscReplace(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: p.index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
		Rate:       rate,
		Buffer:     netlink.Xmittime(rate, burst),
		Limit:      burst + uint32(float64(rate)*queueTime.Seconds()),
	})
	if err != nil {
		return fmt.Errorf("limit %s to %v Mbit/s: %w", p.Name, mbit, err)
	}
	return nil
}

// Injector puts frames before one interface, past loss and silence.
type Injector struct{ conn *packet.Conn }

// Injector opens an injector. Opening and closing take milliseconds, so keep
// them out of what is timed.
func (p *Port) Injector() (*Injector, error) {
	var injector Injector
	err := p.medium.air.ns.Do(func() (err error) {
		injector.conn, err = packet.Listen(&net.Interface{Index: p.index}, packet.Raw, 0, nil)
		return err
	})
	return &injector, err
}

// Send delivers one Ethernet frame.
func (i *Injector) Send(frame []byte) error {
	_, err := i.conn.WriteTo(frame, &packet.Addr{HardwareAddr: frame[:6]})
	return err
}

// Close releases the injector.
func (i *Injector) Close() error { return i.conn.Close() }
