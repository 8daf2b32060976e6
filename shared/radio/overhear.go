package radio

import (
	"context"
	"fmt"
	"net"

	"github.com/mdlayher/packet"
	rtnetlink "github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// dataHeaders passes data frames, cut off after the transmitter's address, so
// that nobody's payload is copied out of the kernel.
var dataHeaders = []bpf.Instruction{
	// X = the radiotap header's length, which is little-endian.
	bpf.LoadAbsolute{Off: 3, Size: 1},
	bpf.ALUOpConstant{Op: bpf.ALUOpShiftLeft, Val: 8},
	bpf.TAX{},
	bpf.LoadAbsolute{Off: 2, Size: 1},
	bpf.ALUOpX{Op: bpf.ALUOpOr},
	bpf.TAX{},

	bpf.LoadIndirect{Size: 1},
	bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: versionAndType},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: typeData, SkipTrue: 1},
	bpf.RetConstant{},
	bpf.TXA{},
	bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: headerPrefix},
	bpf.RetA{},
}

// Overhear calls heard for each data frame on a monitor interface, whoever it
// was meant for. It blocks, and returns nil when ctx ends, or an error when
// the interface goes down.
func Overhear(ctx context.Context, monitorIface string, heard func(Frame)) error {
	conn, err := listenMonitor(monitorIface)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	buf := make([]byte, 1024)
	for {
		n, _, err := conn.ReadFrom(buf)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return fmt.Errorf("overhear on %s: %w", monitorIface, err)
		}
		if frame, ok := parseFrame(buf[:n]); ok {
			heard(frame)
		}
	}
}

func listenMonitor(name string) (*packet.Conn, error) {
	remedy := fmt.Sprintf("create one with `iw phy PHY interface add %s type monitor` and bring it up", name)
	link, err := rtnetlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("monitor interface %s: %w; %s", name, err, remedy)
	}
	if link.Attrs().EncapType != "ieee802.11/radiotap" {
		return nil, fmt.Errorf("%s is not a monitor interface; %s", name, remedy)
	}
	filter, err := bpf.Assemble(dataHeaders)
	if err != nil {
		return nil, err
	}
	iface := &net.Interface{Index: link.Attrs().Index, Name: name}
	conn, err := packet.Listen(iface, packet.Raw, unix.ETH_P_ALL, &packet.Config{Filter: filter})
	if err != nil {
		return nil, fmt.Errorf("overhear on %s: %w", name, err)
	}
	return conn, nil
}
