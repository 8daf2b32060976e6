package rates

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"strings"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/shared/kernel"
)

// WireGuardCommand is the hidden command of smesh-lab that calls ServeWireGuard.
// wireguard-go opens sockets from any goroutine, so it needs a process in the namespace.
const WireGuardCommand = "bare-wireguard"

const (
	bareDevice = "wg0"
	barePort   = 51820
)

// ServeWireGuard runs wireguard-go as it comes, until the context ends. The
// configuration is in WireGuard's own text protocol.
func ServeWireGuard(ctx context.Context, configuration io.Reader) error {
	tunnel, err := tun.CreateTUN(bareDevice, device.DefaultMTU)
	if err != nil {
		return err
	}
	d := device.NewDevice(tunnel, conn.NewDefaultBind(), device.NewLogger(device.LogLevelError, ""))
	defer d.Close()
	if err := d.IpcSetOperation(configuration); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

// wireGuard starts a bare one on a node, with one peer that takes all packets.
type wireGuard func(l *lab.Lab, n *lab.Node, private, peer wgtypes.Key, at netip.AddrPort) error

func linkByWireGuard(l *lab.Lab, start wireGuard, ends ...*lab.Node) (err error) {
	var keys [2]wgtypes.Key
	for i := range keys {
		if keys[i], err = wgtypes.GeneratePrivateKey(); err != nil {
			return err
		}
	}
	for i, n := range ends {
		err = errors.Join(err, start(l, n, keys[i], keys[1-i].PublicKey(), netip.AddrPortFrom(ends[1-i].Uplink.Public(), barePort)))
	}
	return err
}

func serveWireGuardGo(l *lab.Lab, n *lab.Node, private, peer wgtypes.Key, at netip.AddrPort) error {
	cmd := exec.Command("/proc/self/exe", WireGuardCommand)
	cmd.Stdin = strings.NewReader(fmt.Sprintf("private_key=%x\nlisten_port=%d\npublic_key=%x\nallowed_ip=0.0.0.0/0\nendpoint=%s\n", private[:], barePort, peer[:], at))
	if _, err := l.Spawn(n.Namespace, n.Name, cmd); err != nil {
		return err
	}
	// A first handshake that finds nobody listening is repeated only after 5 s.
	return l.Await(bench.Patience, func() error {
		if err := n.Up(bareDevice); err != nil {
			return err
		}
		sockets, err := n.Run("ss", "-Huln", fmt.Sprint("sport = ", barePort))
		if err == nil && sockets == "" {
			err = errors.New("wireguard-go does not listen")
		}
		return err
	})
}

func addKernelWireGuard(_ *lab.Lab, n *lab.Node, private, peer wgtypes.Key, at netip.AddrPort) error {
	if err := bench.RunAll(n, "ip link add "+bareDevice+" type wireguard"); err != nil {
		return err
	}
	return errors.Join(n.Do(func() error {
		client, err := wgctrl.New()
		if err != nil {
			return err
		}
		defer client.Close()
		return client.ConfigureDevice(bareDevice, wgtypes.Config{PrivateKey: &private, ListenPort: new(barePort), Peers: []wgtypes.PeerConfig{
			{PublicKey: peer, Endpoint: net.UDPAddrFromAddrPort(at), AllowedIPs: []net.IPNet{*kernel.IPNet(kernel.Default)}},
		}})
	}), n.Up(bareDevice))
}
