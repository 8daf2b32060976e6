package fastpath

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// The map of usage leads from an IPv4 address and four zeros, or from a /64, to the
// bytes up and down. No client's /64 ends in zeros.
const (
	usageKeySize = 8
	usageSize    = 16
	usageCount   = 1024
)

// tally counts a client's packet, which the kernel's rules will not see. It uses up key and frame.
func (t tables) tally(s step) code {
	size := addr.Pick(s.family, asm.Word, asm.DWord)
	client, direction, added := s.part(s.addressesAt, size), int16(0), int32(ethernetSize+tunnelSize)
	if !s.wraps {
		client, direction, added = s.destination().part(0, size), 8, ethernetSize
	}
	known, counted := s.label("known"), s.label("counted")
	fresh, total := key.part(usageKeySize, asm.DWord), field{asm.R0, direction, asm.DWord}
	arguments := join(code{asm.LoadMapPtr(asm.R1, t.usage.fd())}, key.address(asm.R2))
	return join(
		blank(key, usageKeySize+usageSize), client.copyTo(key.part(0, size)), code{asm.Sub.Imm(frame, added)},
		arguments, code{asm.FnMapLookupElem.Call(), asm.JNE.Imm(asm.R0, 0, known)},
		fresh.part(direction, asm.DWord).store(frame), arguments, fresh.address(asm.R3),
		code{asm.Mov.Imm(asm.R4, unix.BPF_ANY), asm.FnMapUpdateElem.Call(), asm.Ja.Label(counted)},
		labelled(known, total.load(asm.R1)), code{asm.Add.Reg(asm.R1, frame)}, total.store(asm.R1),
		code{asm.Mov.Imm(asm.R0, 0).WithSymbol(counted)},
	)
}

// TakeUsage passes on the bytes of each client's packets that had an entry, since the last call.
func (p *Path) TakeUsage(take func(client netip.Addr, up, down uint64)) {
	none, client, counts := bytes.Repeat([]byte{0xff}, usageKeySize), make([]byte, 16), make([]byte, usageSize*p.processors)
	// A busy client is back at once, so all are listed before any is taken.
	var clients [][16]byte
	for last := none; len(clients) < usageCount && p.usage.element(unix.BPF_MAP_GET_NEXT_KEY, last, client) == nil; last = clients[len(clients)-1][:] {
		clients = append(clients, [16]byte(client))
	}
	for _, c := range clients {
		if p.usage.element(unix.BPF_MAP_LOOKUP_AND_DELETE_ELEM, c[:], counts) != nil {
			continue // the path has been closed
		}
		a := netip.AddrFrom16(c)
		if [4]byte(c[4:]) == [4]byte{} {
			a = netip.AddrFrom4([4]byte(c[:]))
		}
		for count := range slices.Chunk(counts, usageSize) {
			take(a, binary.NativeEndian.Uint64(count), binary.NativeEndian.Uint64(count[8:]))
		}
	}
}
