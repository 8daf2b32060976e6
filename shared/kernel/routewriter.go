package kernel

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// routeBatch is few enough for the socket to hold an error about each.
const routeBatch = 64

// routeWriter sends many changes of routes in one call, and the kernel answers only those
// that fail. The library would wait for an answer to each, which doubles what a route costs.
type routeWriter struct {
	socket int
	batch  []byte
	// about describes each message, by its sequence number.
	about []routeChange
}

type routeChange struct {
	to      netip.Prefix
	deletes bool
}

func openRouteWriter() (w routeWriter, err error) {
	w.socket, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	return w, wrap(err, "open netlink")
}

func (w *routeWriter) close() { _ = unix.Close(w.socket) }

// replace takes the index of the route's device, if it has one.
func (w *routeWriter) replace(r Route, index int) error {
	head := unix.RtMsg{Type: unix.RTN_UNICAST}
	attributes := []*nl.RtAttr{nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(index)))}
	address := func(kind int, a netip.Addr) {
		if a.IsValid() {
			attributes = append(attributes, nl.NewRtAttr(kind, a.AsSlice()))
		}
	}
	switch r.Kind {
	case OnLink:
		head.Scope = unix.RT_SCOPE_LINK
	case Via:
		if r.To.Addr().Is4() && r.Next.Is6() {
			attributes = append(attributes, nl.NewRtAttr(unix.RTA_VIA, append(nl.Uint16Attr(unix.AF_INET6), r.Next.AsSlice()...)))
			address(unix.RTA_PREFSRC, r.Source)
		} else if address(unix.RTA_GATEWAY, r.Next); r.Next.Is4() || !r.Next.IsLinkLocalUnicast() {
			head.Flags = unix.RTNH_F_ONLINK
		}
	case Tunnelled:
		attributes = append(attributes, tunnelAttributes(r.Source, r.Next)...)
		if address(unix.RTA_PREFSRC, r.Inner); r.To.Addr().Is6() {
			address(unix.RTA_GATEWAY, tunnelHop)
		}
	case Local:
		head.Type, head.Scope = unix.RTN_LOCAL, unix.RT_SCOPE_HOST
	case Blackhole:
		head.Type = unix.RTN_BLACKHOLE
	case Throw:
		head.Type = unix.RTN_THROW
	case Unreachable:
		head.Type = unix.RTN_UNREACHABLE
	}
	return w.queue(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, routeKey{r.Table, r.To}, head, attributes...)
}

// tunnelAttributes are `encap ip` and `mtu lock`. With the MTU locked, outer packets fragment rather than inner ones bounce.
func tunnelAttributes(from, to netip.Addr) []*nl.RtAttr {
	const id, dst, src = 1, 2, 3 // LWTUNNEL_IP_*
	encap, metrics := nl.NewRtAttr(unix.RTA_ENCAP, nil), nl.NewRtAttr(unix.RTA_METRICS, nil)
	encap.AddRtAttr(id, binary.BigEndian.AppendUint64(nil, wire.TunnelID))
	encap.AddRtAttr(dst, to.AsSlice())
	encap.AddRtAttr(src, from.AsSlice())
	metrics.AddRtAttr(unix.RTAX_MTU, nl.Uint32Attr(1500))
	metrics.AddRtAttr(unix.RTAX_LOCK, nl.Uint32Attr(1<<unix.RTAX_MTU))
	return []*nl.RtAttr{nl.NewRtAttr(unix.RTA_ENCAP_TYPE, nl.Uint16Attr(nl.LWTUNNEL_ENCAP_IP)), encap, metrics}
}

func (w *routeWriter) remove(key routeKey) error {
	return w.queue(unix.RTM_DELROUTE, 0, key, unix.RtMsg{Scope: unix.RT_SCOPE_NOWHERE}) // which matches any
}

func (w *routeWriter) queue(kind, flags uint16, key routeKey, head unix.RtMsg, attributes ...*nl.RtAttr) error {
	head.Family, head.Dst_len, head.Protocol = uint8(addressFamily(addr.FamilyOf(key.to.Addr()))), uint8(key.to.Bits()), Protocol
	request := nl.NetlinkRequest{NlMsghdr: unix.NlMsghdr{Type: kind, Flags: unix.NLM_F_REQUEST | flags, Seq: uint32(len(w.about))}}
	request.AddData(&nl.RtMsg{RtMsg: head})
	for _, a := range append(attributes, nl.NewRtAttr(unix.RTA_DST, key.to.Addr().AsSlice()), nl.NewRtAttr(unix.RTA_TABLE, nl.Uint32Attr(uint32(key.table)))) {
		request.AddData(a)
	}
	if w.batch, w.about = append(w.batch, request.Serialize()...), append(w.about, routeChange{key.to, kind == unix.RTM_DELROUTE}); len(w.about) < routeBatch {
		return nil
	}
	return w.flush()
}

// flush returns the first error. The kernel has done its work, and answered, by the time that the call returns.
func (w *routeWriter) flush() (first error) {
	const atSequence, atErrno = 8, unix.SizeofNlMsghdr
	batch, about := w.batch, w.about
	if w.batch, w.about = batch[:0], about[:0]; len(about) == 0 {
		return nil
	}
	_, err := unix.Write(w.socket, batch)
	for answer := make([]byte, atErrno+4); err == nil; {
		if _, _, err = unix.Recvfrom(w.socket, answer, unix.MSG_DONTWAIT); errors.Is(err, unix.EAGAIN) {
			return first
		}
		if at := binary.NativeEndian.Uint32(answer[atSequence:]); err == nil && at < uint32(len(about)) {
			failure := unix.Errno(-int32(binary.NativeEndian.Uint32(answer[atErrno:])))
			if gone := about[at].deletes && failure == unix.ESRCH; !gone {
				first = cmp.Or(first, wrap(failure, "change the route to %s", about[at].to))
			}
		}
	}
	return wrap(err, "change routes")
}
