package radio

import (
	"encoding/hex"
	"strings"
	"testing"

	"golang.org/x/net/bpf"

	"smesh/shared/addr"
)

var sender = addr.MAC{2, 0, 0, 0, 1, 0}

const (
	addresses = " 2c00 020000000200 020000000100 020000000300 1000 aaaa030000000800"
	data      = " 0800" + addresses
)

// A zero want means that the frame is refused.
var frames = []struct {
	name, hex string
	want      Frame
}{
	{"signal alone", "0000 0900 20000000 c4" + data, Frame{From: sender, Signal: -60}},
	{"no signal", "0000 0800 00000000" + data, Frame{From: sender}},
	{"QoS retry", "0000 0900 20000000 c4 8809" + addresses, Frame{From: sender, Signal: -60, Retry: true}},
	{"channel aligned after flags", "0000 0f00 2a000000 00 ff 6c09a000 b5" + data, Frame{From: sender, Signal: -75}},
	{
		"timer aligned after a second presence word",
		"0000 2100 2f0000a0 20080000 ffffffff 0102030405060708 10 02 6c09a000 e2 e100" + data,
		Frame{From: sender, Signal: -30},
	},
	{"header over 255 bytes", "0000 0901 20000000 c4" + strings.Repeat("00", 256) + data, Frame{From: sender, Signal: -60}},
	{"beacon", "0000 0900 20000000 c4 8000" + addresses, Frame{}},
	{"bad checksum", "0000 0a00 22000000 40 c4" + data, Frame{}},
	{"our own", "0000 0a00 00800000 0000" + data, Frame{}},
	{"group address as sender", "0000 0800 00000000 0800 0000 020000000200 ffffffffffff", Frame{}},
	{"field past the header", "0000 0800 20000000" + data, Frame{}},
	{"presence words past the header", "0000 0c00 00000080 00000080" + data, Frame{}},
	{"unknown version", "0100 0900 20000000 c4" + data, Frame{}},
	{"cut short", "0000 0900 20000000 c4 0800 0000 020000000200 0200", Frame{}},
}

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// filtered returns what the kernel would hand over of a frame.
func filtered(t testing.TB, frame []byte) []byte {
	t.Helper()
	vm, err := bpf.NewVM(dataHeaders)
	if err != nil {
		t.Fatal(err)
	}
	n, err := vm.Run(frame)
	if err != nil {
		t.Fatal(err)
	}
	return frame[:min(n, len(frame))]
}

func TestParseFrame(t *testing.T) {
	for _, c := range frames {
		if got, ok := parseFrame(unhex(t, c.hex)); got != c.want || ok != (c.want != Frame{}) {
			t.Errorf("%s: got %+v, %v; want %+v", c.name, got, ok, c.want)
		}
	}
}

func TestFilterKeepsOnlyDataHeaders(t *testing.T) {
	if got := filtered(t, unhex(t, "0000 0900 20000000 c4"+data)); len(got) != 9+headerPrefix {
		t.Errorf("kept %d bytes of a data frame, want %d", len(got), 9+headerPrefix)
	}
	if got := filtered(t, unhex(t, "0000 0900 20000000 c4 8000"+addresses)); len(got) != 0 {
		t.Errorf("kept %d bytes of a beacon", len(got))
	}
}

func FuzzParseFrame(f *testing.F) {
	for _, c := range frames {
		f.Add(unhex(f, c.hex))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		whole, ok := parseFrame(b)
		if ok && !whole.From.IsStation() {
			t.Errorf("accepted a frame from %v", whole.From)
		}
		if cut, _ := parseFrame(filtered(t, b)); cut != whole {
			t.Errorf("the filter turned %+v into %+v", whole, cut)
		}
	})
}
