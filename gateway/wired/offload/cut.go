package offload

import (
	"cmp"

	"golang.org/x/sys/unix"
)

// Frame is an Ethernet frame in two parts.
type Frame struct {
	Headers, Data []byte
	// Sum is the ones' complement sum of both.
	Sum uint16
}

// Cut passes on the frames that one read from the device stands for. Each is valid
// only during its call. The read is trusted, since the kernel has made it.
func Cut(read []byte, each func(Frame)) {
	h, frame := readHeader(read), read[HeaderSize:]
	if h.Kind != unix.VIRTIO_NET_HDR_GSO_NONE {
		cutTCP(h, frame, each)
		return
	}
	if h.Flags&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
		be.PutUint16(frame[h.SumStart+h.SumOffset:], cmp.Or(^Sum(0, frame[h.SumStart:]), 0xffff))
	}
	each(Frame{Headers: frame, Sum: Sum(0, frame)})
}

func cutTCP(h header, frame []byte, each func(Frame)) {
	atTCP, tunnelled := int(h.SumStart), h.Kind&(inTunnel4|inTunnel6) != 0
	atIP, atData := ethernetSize, atTCP+tcpHeaderSize(frame[atTCP:])
	if tunnelled {
		atIP = int(h.InnerIP)
	}
	headers, tcp, rest := frame[:atData], frame[atTCP:atData], frame[atData:]
	flags := tcp[atTCPFlags]
	for step := uint16(0); len(rest) > 0; step = 1 {
		data := rest[:min(len(rest), int(h.SegmentSize))]
		rest = rest[len(data):]
		length := atData + len(data)
		if resize(frame[atIP:], length-atIP, step); tunnelled {
			resize(frame[ethernetSize:], length-ethernetSize, step)
			be.PutUint16(frame[h.OuterTransport+atUDPLength:], uint16(length)-h.OuterTransport)
		}
		if tcp[atTCPFlags] = flags; len(rest) > 0 {
			tcp[atTCPFlags] &^= fin | psh
		}
		sum := Sum(0, data)
		be.PutUint16(tcp[atTCPSum:], PseudoSum(frame[atIP:], unix.IPPROTO_TCP, length-atTCP))
		be.PutUint16(tcp[atTCPSum:], ^Sum(sum, tcp))
		each(Frame{headers, data, Sum(sum, headers)})
		be.PutUint32(tcp[atSequence:], be.Uint32(tcp[atSequence:])+uint32(len(data)))
	}
}
