package fastpath

import (
	"bytes"
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// These tests attach nothing. The lab's suite "fast" sends packets through the programs.

func open(t *testing.T) *Path {
	t.Helper()
	p, err := Open(false, netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fd12:3456:789a::/48"))
	if err != nil {
		t.Fatalf("this test needs root: %v", err)
	}
	t.Cleanup(p.Close)
	return p
}

func TestTheVerifierAcceptsEveryProgram(t *testing.T) {
	p := open(t)
	for name := range p.sources {
		if _, err := p.load(name); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestARefusedProgramComesWithTheReason(t *testing.T) {
	_, err := newProgram("bad", code{asm.Return()})
	if !errors.Is(err, unix.EACCES) || !strings.Contains(err.Error(), "R0 !read_ok") {
		t.Fatalf("a program that returns nothing gave %v", err)
	}
}

func TestFlushReachesTheKernelUntilThePathIsClosed(t *testing.T) {
	p, self := open(t), netip.MustParseAddr("10.0.1.2")
	found := make([]byte, stateSize)
	if err := errors.Join(p.Flush(self, true), p.Flush(self, true), p.state.first(unix.BPF_MAP_LOOKUP_ELEM, found)); err != nil {
		t.Fatal(err)
	}
	if want := encodeState(2, self, true); !bytes.Equal(found, want) {
		t.Errorf("the kernel holds %x, want %x", found, want)
	}
	p.Close()
	if p.Flush(self, true) == nil {
		t.Error("a closed path took a new state")
	}
}
