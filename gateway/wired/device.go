package wired

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"smesh/shared/kernel"
	"smesh/shared/wire"
)

// keepalive keeps a NAT's mapping open while a daemon is stopped. It awaits no answer.
const keepalive = 20 * time.Second

// traffic is what WireGuard knows of a peer.
type traffic struct {
	received, sent int64
	endpoint       netip.AddrPort
	// keyed says that a handshake has been completed.
	keyed bool
}

// wireGuard is the kernel's implementation or wireguard-go.
type wireGuard interface {
	// add makes a peer anew, and starts a handshake if there is an endpoint.
	add(key wire.PublicKey, allowed netip.Addr, endpoint netip.AddrPort) error
	// aim changes where a peer's packets go, and keeps its session.
	aim(key wire.PublicKey, endpoint netip.AddrPort) error
	remove(key wire.PublicKey) error
	peers() (map[wire.PublicKey]traffic, error)
	close()
}

// openWireGuard adopts or makes the kernel's device, and failing that a TUN.
func openWireGuard(h *netlink.Handle, private [32]byte, port uint16, self netip.Addr) (wireGuard, error) {
	err := h.LinkAdd(&netlink.Wireguard{LinkAttrs: netlink.LinkAttrs{Name: kernel.WireGuardDevice, TxQLen: -1}})
	if errors.Is(err, unix.EOPNOTSUPP) {
		return openEmbedded(h, private, port, self)
	}
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return nil, fmt.Errorf("create %s: %w", kernel.WireGuardDevice, err)
	}
	client, err := wgctrl.New()
	if err != nil {
		return nil, fmt.Errorf("reach the kernel's WireGuard: %w", err)
	}
	err = client.ConfigureDevice(kernel.WireGuardDevice, wgtypes.Config{PrivateKey: new(wgtypes.Key(private)), ListenPort: new(int(port)), FirewallMark: new(kernel.UplinkMark)})
	if err != nil {
		_ = client.Close()
		return nil, fmt.Errorf("set up %s on UDP port %d: %w; free the port, or change uplink.port", kernel.WireGuardDevice, port, err)
	}
	return inKernel{client}, nil
}

func (l *Links) closeWireGuard() {
	if l.wg != nil {
		l.wg.close()
	}
}

type inKernel struct{ *wgctrl.Client }

func (k inKernel) add(key wire.PublicKey, allowed netip.Addr, endpoint netip.AddrPort) error {
	if err := k.remove(key); err != nil {
		return err
	}
	peer := wgtypes.PeerConfig{PublicKey: wgtypes.Key(key), AllowedIPs: []net.IPNet{*kernel.IPNet(kernel.Host(allowed))}}
	if endpoint.IsValid() {
		peer.Endpoint, peer.PersistentKeepaliveInterval = net.UDPAddrFromAddrPort(endpoint), new(keepalive)
	}
	return k.ConfigureDevice(kernel.WireGuardDevice, wgtypes.Config{Peers: []wgtypes.PeerConfig{peer}})
}

func (k inKernel) aim(key wire.PublicKey, endpoint netip.AddrPort) error {
	peer := wgtypes.PeerConfig{PublicKey: wgtypes.Key(key), UpdateOnly: true, Endpoint: net.UDPAddrFromAddrPort(endpoint)}
	return k.ConfigureDevice(kernel.WireGuardDevice, wgtypes.Config{Peers: []wgtypes.PeerConfig{peer}})
}

func (k inKernel) remove(key wire.PublicKey) error {
	return k.ConfigureDevice(kernel.WireGuardDevice, wgtypes.Config{Peers: []wgtypes.PeerConfig{{PublicKey: wgtypes.Key(key), Remove: true}}})
}

func (k inKernel) peers() (map[wire.PublicKey]traffic, error) {
	device, err := k.Device(kernel.WireGuardDevice)
	if err != nil {
		return nil, err
	}
	peers := map[wire.PublicKey]traffic{}
	for _, p := range device.Peers {
		peers[wire.PublicKey(p.PublicKey)] = traffic{p.ReceiveBytes, p.TransmitBytes, unmap(p.Endpoint.AddrPort()), !p.LastHandshakeTime.IsZero()}
	}
	return peers, nil
}

// close leaves the device, which carries packets without the daemon.
func (k inKernel) close() { _ = k.Close() }

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }
