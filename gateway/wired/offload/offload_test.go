package offload

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"smesh/shared/wire"
)

func plainSum(data []byte) uint16 {
	var sum uint32
	for i, b := range data {
		sum += uint32(b) << (8 - 8*(i%2))
		sum = sum>>16 + sum&0xffff
	}
	return uint16(sum)
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func TestSumsAreThoseOfRFC1071(t *testing.T) {
	for size := range 300 {
		for _, data := range [][]byte{noise(size), bytes.Repeat([]byte{0xff}, size)} {
			if got, want := Sum(0, data), plainSum(data); got != want {
				t.Fatalf("% x: got %#x, want %#x", data, got, want)
			}
		}
	}
}

var clientHeaders = map[string][]byte{
	"IPv4": {0x45, atFragment4: 0x40, 8: 64, unix.IPPROTO_TCP, atSource4: 10, 1, 0, 1, 203, 0, 113, 9},
	"IPv6": {0x60, atProtocol6: unix.IPPROTO_TCP, 64, 0xfd, 24: 0x20, 1, 39: 9},
}

// large returns what the kernel would hand over for some data in packets of 1,000 bytes.
func large(client, data []byte) []byte {
	outer := []byte{atEtherType: 8, 0, 0x45, ethernetSize + atProtocol4: unix.IPPROTO_UDP, atTunnel + atUDPTarget: wire.TunnelPort >> 8, wire.TunnelPort & 0xff, atClient - 1: 0}
	tcp := []byte{atSequence: 0xff, 0xff, 0xfc, 0, atTCPOffset: 5 << 4, ack | psh, tcpSize - 1: 0}
	frame := slices.Concat(outer, client, tcp, data)
	atData := len(frame) - len(data)
	h := segment{frame[:atData+1000], atData - tcpSize, atData}.extend(len(frame))
	return slices.Concat(h.encode(), frame)
}

func cut(t *testing.T, read []byte) (frames [][]byte) {
	Cut(slices.Clone(read), func(f Frame) {
		frame := slices.Concat(f.Headers, f.Data)
		if s, ok := parse(frame); !ok || !s.intact() || f.Sum != plainSum(frame) {
			t.Errorf("frame %d is damaged", len(frames))
		}
		frames = append(frames, frame)
	})
	return frames
}

func TestMergingUndoesCutting(t *testing.T) {
	for family, client := range clientHeaders {
		read := large(client, noise(4321))
		frames := cut(t, read)
		parts, rest := Merge(frames)
		if len(frames) != 5 || len(rest) != 0 || !bytes.Equal(slices.Concat(parts...), read) {
			t.Errorf("%s: of %d frames %d remain, and the others make % x", family, len(frames), len(rest), parts[:2])
		}
	}
}

func TestAFrameThatDiffersEndsTheSegment(t *testing.T) {
	for family, client := range clientHeaders {
		frames := cut(t, large(client, noise(4000)))
		for at := range frames[2] {
			changed := slices.Clone(frames)
			changed[0], changed[2] = slices.Clone(frames[0]), slices.Clone(frames[2])
			changed[2][at] ^= 0x40
			if _, rest := Merge(changed); len(rest) != 2 {
				t.Fatalf("%s: with byte %d of the third frame changed, %d remain", family, at, len(rest))
			}
		}
		if _, rest := Merge(slices.Delete(frames, 1, 2)); len(rest) != 2 {
			t.Errorf("%s: frames were merged across a gap", family)
		}
	}
}

func FuzzMerge(f *testing.F) {
	for _, client := range clientHeaders {
		f.Add(large(client, noise(1000))[HeaderSize:])
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if parts, rest := Merge([][]byte{frame, frame}); len(rest) != 1 || !bytes.Equal(parts[1], frame) {
			t.Error("a frame was merged with its copy")
		}
	})
}
