package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	frames "github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// advertTime is twice the most that a router waits before it answers (RFC 4861).
const advertTime = time.Second

// solicitation has no source address, so the mesh's routers do not answer it, and others answer to all.
var solicitation = []byte{6 << 4, 5: 8, 6: unix.IPPROTO_ICMPV6, 7: 255, 24: 0xff, 25: 2, 39: 2, 40: 133, 42: 0x7b, 43: 0xb8, 47: 0}

func (e *exam) rivalRouter(ctx context.Context, name string) {
	link, err := net.InterfaceByName(name)
	if err != nil || link.Flags&net.FlagUp == 0 || e.Mesh.Prefix6.Off {
		return
	}
	switch rival, err := findRouter(ctx, link); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		e.ok("no other IPv6 router advertises on %s", link.Name)
	case err != nil:
		e.unable("solicit IPv6 routers on "+link.Name, err)
	default:
		e.report(Fail, fmt.Sprintf("another IPv6 router advertises on %s: %s", link.Name, rival),
			"turn its advertisements off, or move it off the clients' network: its addresses do not roam")
	}
}

// findRouter returns the MAC of the first that advertises to all nodes.
func findRouter(ctx context.Context, link *net.Interface) (net.Addr, error) {
	const atProtocol, atType, advertisement = 6, 40, 134
	conn, err := frames.Listen(link, frames.Raw, unix.ETH_P_IPV6, nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	allRouters := net.HardwareAddr{0x33, 0x33, 0, 0, 0, 2}
	frame := append(append(append(allRouters[:6:6], link.HardwareAddr...), unix.ETH_P_IPV6>>8, unix.ETH_P_IPV6&0xff), solicitation...)
	_, err = conn.WriteTo(frame, &frames.Addr{HardwareAddr: allRouters})
	if err := errors.Join(err, conn.SetDeadline(time.Now().Add(advertTime))); err != nil {
		return nil, err
	}
	for ip := frame[len(frame)-len(solicitation):]; ; {
		n, from, err := conn.ReadFrom(frame)
		if err != nil || n == len(frame) && !addr.MAC(frame).IsStation() && ip[atProtocol] == unix.IPPROTO_ICMPV6 && ip[atType] == advertisement {
			return from, err
		}
	}
}
