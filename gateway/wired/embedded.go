package wired

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.zx2c4.com/wireguard/device"

	"smesh/shared/kernel"
	"smesh/shared/wire"
)

// embedded is wireguard-go. Its TUN device ends with the daemon.
type embedded struct {
	*device.Device
	link *vxlan
}

func openEmbedded(h *netlink.Handle, private [32]byte, port uint16, self netip.Addr) (wireGuard, error) {
	if old, err := h.LinkByName(kernel.WireDevice); err == nil && old.Type() != "tuntap" {
		_ = h.LinkDel(old) // an earlier release's; making ours says what is wrong
	}
	link, err := openVXLAN(self)
	if err != nil {
		return nil, err
	}
	// wireguard-go follows the interface's state, and would drop the first
	// handshakes on finding it down.
	if tunnel, err := h.LinkByName(kernel.WireGuardDevice); err == nil {
		_ = h.LinkSetUp(tunnel) // the caller does it again, and reports a failure
	}
	e := embedded{device.NewDevice(classNoting{link}, &bind{}, device.NewLogger(device.LogLevelSilent, "")), link}
	if err = e.IpcSet(fmt.Sprintf("private_key=%x\nlisten_port=%d\n", private, port)); err == nil {
		err = e.Up()
	}
	if err != nil {
		e.Close()
		return nil, fmt.Errorf("set up %s on UDP port %d: %w; free the port, or change uplink.port", kernel.WireGuardDevice, port, err)
	}
	return e, nil
}

func (e embedded) add(key wire.PublicKey, allowed netip.Addr, endpoint netip.AddrPort) error {
	e.RemovePeer(device.NoisePublicKey(key))
	text := fmt.Sprintf("public_key=%x\nallowed_ip=%s/128\n", key[:], allowed)
	if endpoint.IsValid() {
		text += fmt.Sprintf("endpoint=%s\npersistent_keepalive_interval=%.0f\n", endpoint, keepalive.Seconds())
	}
	return e.IpcSet(text)
}

func (e embedded) aim(key wire.PublicKey, endpoint netip.AddrPort) error {
	return e.IpcSet(fmt.Sprintf("public_key=%x\nupdate_only=true\nendpoint=%s\n", key[:], endpoint))
}

func (e embedded) remove(key wire.PublicKey) error {
	e.RemovePeer(device.NoisePublicKey(key))
	return nil
}

func (e embedded) peers() (map[wire.PublicKey]traffic, error) {
	text, err := e.IpcGet()
	peers := map[wire.PublicKey]traffic{}
	var key wire.PublicKey
	var t traffic
	for line := range strings.Lines(text) {
		switch name, value, _ := strings.Cut(strings.TrimSpace(line), "="); name {
		case "public_key":
			_, _ = hex.Decode(key[:], []byte(value))
			t = traffic{}
		case "endpoint":
			t.endpoint, _ = netip.ParseAddrPort(value)
		case "last_handshake_time_sec":
			t.keyed = value != "0"
		case "tx_bytes":
			t.sent, _ = strconv.ParseInt(value, 10, 64)
		case "rx_bytes": // follows the others
			t.received, _ = strconv.ParseInt(value, 10, 64)
			peers[key] = t
		}
	}
	return peers, err
}

func (e embedded) close() { e.Close() }
