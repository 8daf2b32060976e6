package fastpath

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"
)

// This file calls bpf(2). cilium/ebpf only assembles the programs, because its
// loader links in ELF and BTF readers for which the MIPS agent has no room.
// Each struct below is the start of a member of the kernel's union bpf_attr.

// object is a map, a program or an attachment. It ends when it is closed.
type object struct{ *os.File }

type objectName [unix.BPF_OBJ_NAME_LEN]byte

func named(name string) (n objectName) {
	copy(n[:len(n)-1], "smesh_"+name)
	return n
}

// pointers holds memory in place while the kernel has its address, which takes 64 bits on every machine.
type pointers struct{ runtime.Pinner }

func (p *pointers) to(b []byte) uint64 {
	p.Pin(&b[0])
	return uint64(uintptr(unsafe.Pointer(&b[0])))
}

func bpf[Attr any](command uintptr, attr *Attr) (uintptr, error) {
	for {
		result, _, errno := unix.Syscall(unix.SYS_BPF, command, uintptr(unsafe.Pointer(attr)), unsafe.Sizeof(*attr))
		if errno == 0 {
			return result, nil
		}
		if errno != unix.EAGAIN { // any signal interrupts the verifier with this
			return 0, os.NewSyscallError("bpf", errno)
		}
	}
}

func create[Attr any](command uintptr, attr *Attr) (object, error) {
	fd, err := bpf(command, attr)
	if err != nil {
		return object{}, err
	}
	return object{os.NewFile(fd, "bpf")}, nil
}

func (o object) fd() int { return int(o.Fd()) }

func newArray(name string, kind, elementSize, elements uint32) (object, error) {
	return newMap(name, kind, 4, elementSize, elements)
}

func newMap(name string, kind, keySize, elementSize, elements uint32) (object, error) {
	return create(unix.BPF_MAP_CREATE, &struct {
		kind, keySize, valueSize, entries uint32
		_                                 [3]uint32
		name                              objectName
	}{kind: kind, keySize: keySize, valueSize: elementSize, entries: elements, name: named(name)})
}

// first reads or writes the first element of an array.
func (o object) first(command uintptr, element []byte) error {
	return o.element(command, make([]byte, 4), element)
}

// element runs a command on one key of a map. It may run beside Close.
func (o object) element(command uintptr, key, element []byte) error {
	var pinned pointers
	defer pinned.Unpin()
	raw, err := o.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		_, err = bpf(command, &struct {
			array, _   uint32
			key, value uint64
		}{array: uint32(fd), key: pinned.to(key), value: pinned.to(element)})
	})
	return errors.Join(closed, err)
}

// processors is no less than the number of values in an element of a per-CPU array.
func processors() (int, error) {
	list, err := os.ReadFile("/sys/devices/system/cpu/possible")
	if err != nil {
		return 0, err
	}
	last, err := strconv.Atoi(strings.TrimSpace(string(list[bytes.LastIndexAny(list, ",-")+1:])))
	return last + 1, err
}

// newProgram loads a classifier. If the verifier refuses it, the error ends with the reason.
func newProgram(name string, source code) (object, error) {
	var order binary.ByteOrder = binary.LittleEndian // the assembler does not know binary.NativeEndian
	if cpu.IsBigEndian {
		order = binary.BigEndian
	}
	var text bytes.Buffer
	if err := source.Marshal(&text, order); err != nil {
		return object{}, err
	}
	var pinned pointers
	defer pinned.Unpin()
	attr := struct {
		kind, count       uint32
		text, licence     uint64
		logLevel, logSize uint32
		log               uint64
		_                 [2]uint32
		name              objectName
	}{
		kind: unix.BPF_PROG_TYPE_SCHED_CLS, name: named(name), licence: pinned.to([]byte{0}),
		count: uint32(text.Len() / 8), text: pinned.to(text.Bytes()),
	}
	program, err := create(unix.BPF_PROG_LOAD, &attr)
	if err == nil {
		return program, nil
	}
	log := make([]byte, 512) // the kernel keeps the end of a longer one
	attr.logLevel, attr.logSize, attr.log = 1, uint32(len(log)), pinned.to(log)
	if program, again := create(unix.BPF_PROG_LOAD, &attr); again == nil {
		return program, nil
	}
	if reason := unix.ByteSliceToString(log); reason != "" {
		err = fmt.Errorf("%w: %s", err, reason)
	}
	return object{}, err
}

// side is where a device runs a program.
type side uint32

const (
	in  side = unix.BPF_TCX_INGRESS
	out side = unix.BPF_TCX_EGRESS
)

// attach puts a program after those that are already there.
func (o object) attach(device int, s side) (object, error) {
	return create(unix.BPF_LINK_CREATE, &struct {
		program, device uint32
		side            side
	}{uint32(o.fd()), uint32(device), s})
}
