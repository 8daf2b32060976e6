package queue

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// This file speaks netlink. The library's own messages for traffic control know
// neither CAKE nor a filter's device, and would link in every other kind.

// What is ours is known by these numbers, so nothing need be remembered for Cleanup.
const (
	ourHandle = 0x4790 << 16
	firstTap  = 4790
	lastTap   = firstTap + 99
)

// key names an object in the kernel.
type key struct {
	// message is the type of the one that makes it.
	message uint16
	device  int
	// id is a filter's priority, and otherwise a handle.
	parent, id uint32
	kind       string
}

type object struct {
	key
	options   string
	etherType uint16
	// from is the index to which the kernel resolves a name in the options.
	from int
	// under and backlog are a class's parent, and the size of its own queue.
	under   ClassID
	backlog uint32
}

var native = binary.NativeEndian

func words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = native.AppendUint32(b, v)
	}
	return b
}

func attribute(kind int, parts ...[]byte) []byte {
	return nl.NewRtAttr(kind, slices.Concat(parts...)).Serialize()
}

func options(parts ...[]byte) string { return string(slices.Concat(parts...)) }

func (r Rate) whole() []byte { return native.AppendUint64(nil, uint64(r)) }

// spec is struct tc_ratespec.
func (r Rate) spec(overhead uint16) []byte {
	return slices.Concat(native.AppendUint16([]byte{0, nl.LINKLAYER_ETHERNET}, overhead), words(0, uint32(min(r, math.MaxUint32))))
}

func root(device int, kind string) key {
	return key{unix.RTM_NEWQDISC, device, netlink.HANDLE_ROOT, ourHandle, kind}
}

func hooks(device int) key {
	return key{unix.RTM_NEWQDISC, device, netlink.HANDLE_CLSACT, 0xffff << 16, "clsact"}
}

func htb(device int) object {
	const version, quantumDivisor = 3, 10
	return object{key: root(device, "htb"), options: options(attribute(nl.TCA_HTB_INIT, words(version, quantumDivisor, uint32(Default), 0, 0)))}
}

func (c Cake) object(device int) object {
	const rate, tins, flows, overhead, interval, target, ingress = 2, 3, 5, 6, 7, 8, 15 // TCA_CAKE_*
	const oneTin, byHostThenFlow = 3, 5
	// A host's many flows take their turns in a bunch. With the usual 5 ms, another's one flow
	// would be dropped for that wait, and fall short of its part. A call waits for neither.
	const targetMicros, intervalMicros = 20_000, 200_000
	var behind uint32
	if c.Behind {
		behind = 1
	}
	return object{key: root(device, "cake"), options: options(
		attribute(rate, c.Rate.whole()), attribute(tins, words(oneTin)), attribute(flows, words(byHostThenFlow)),
		attribute(overhead, words(uint32(c.Overhead))), attribute(ingress, words(behind)),
		attribute(interval, words(intervalMicros)), attribute(target, words(targetMicros)),
	)}
}

func (c Class) object(device int) object {
	// The burst, in the kernel's ticks, makes up for a timer that fires late.
	const burst = uint32(5 * time.Millisecond / 64)
	return object{key: key{unix.RTM_NEWTCLASS, device, 0, c.ID.Handle(), "htb"}, under: c.Parent, backlog: c.Backlog, options: options(
		attribute(nl.TCA_HTB_PARMS, c.Rate.spec(c.Overhead), c.Ceiling.spec(c.Overhead), words(burst, burst, c.Quantum, 0, 0)),
		attribute(nl.TCA_HTB_RATE64, c.Rate.whole()), attribute(nl.TCA_HTB_CEIL64, c.Ceiling.whole()),
	)}
}

// fifo is the options of a token bucket that never runs dry. Unlike a plain FIFO it cuts
// up the kernel's batches of 64 KiB, each of which would hold a slow line for long.
func fifo(backlog uint32) string {
	const endless, longestFrame = Rate(1 << 50), 2400
	return options(
		attribute(nl.TCA_TBF_PARMS, endless.spec(0), Rate(0).spec(0), words(backlog, 0, 0)),
		attribute(nl.TCA_TBF_RATE64, endless.whole()), attribute(nl.TCA_TBF_BURST, words(longestFrame)),
	)
}

// object takes the option that says what becomes of the packets.
func (m Match) object(k key, from int, outcome []byte) object {
	selector := append([]byte{nl.TC_U32_TERMINAL, 0, byte(len(m.Words)), 0}, words(0, 0, 0)...)
	for _, w := range m.Words {
		selector = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(selector, w.Mask), w.Value)
		selector = append(selector, words(uint32(w.At), 0)...)
	}
	if m.From != "" {
		outcome = append(outcome, attribute(nl.TCA_U32_INDEV, nl.ZeroTerminated(m.From))...)
	}
	return object{key: k, etherType: m.EtherType, from: from, options: options(attribute(nl.TCA_U32_SEL, selector), outcome)}
}

func (f Filter) object(device int) object {
	k := key{unix.RTM_NEWTFILTER, device, ourHandle, uint32(f.Order), "u32"}
	if f.Program != 0 {
		k.kind = "bpf"
		return object{key: k, options: options(attribute(nl.TCA_BPF_FD, words(uint32(f.Program))))}
	}
	return f.Match.object(k, 0, attribute(nl.TCA_U32_CLASSID, words(f.Class.Handle())))
}

func redirect(to int) []byte {
	const stolen, toEgress = uint32(netlink.TC_ACT_STOLEN), uint32(netlink.TCA_EGRESS_REDIR)
	return attribute(nl.TCA_U32_ACT, attribute(nl.TCA_ACT_TAB,
		attribute(nl.TCA_ACT_KIND, nl.ZeroTerminated("mirred")),
		attribute(nl.TCA_ACT_OPTIONS, attribute(nl.TCA_MIRRED_PARMS, words(0, 0, stolen, 0, 0, toEgress, uint32(to)))),
	))
}

// objects lists what the queue needs, each after what it rests on. It leaves out what a missing device would have.
func (q Queue) objects(indexes map[string]int) []object {
	device := indexes[q.Device]
	if device == 0 {
		return nil
	}
	all := []object{htb(device)}
	if q.Cake != nil {
		all[0] = q.Cake.object(device)
	}
	for _, c := range q.Classes {
		all = append(all, c.object(device))
	}
	for _, f := range q.Filters {
		all = append(all, f.object(device))
	}
	for i, t := range q.Taps {
		tapped, from, outcome := indexes[t.Device], indexes[t.From], redirect(device)
		if t.Spare {
			outcome = nil
		}
		if tapped != 0 && (from != 0 || t.From == "") {
			all = append(all, object{key: hooks(tapped)}, t.object(key{unix.RTM_NEWTFILTER, tapped, uint32(t.Side), firstTap + uint32(i), "u32"}, from, outcome))
		}
	}
	return all
}

func request(message uint16, flags int, header nl.TcMsg, kind, options string) error {
	r := nl.NewNetlinkRequest(int(message), flags|unix.NLM_F_ACK)
	if r.AddData(&header); kind != "" {
		r.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(kind)))
	}
	if options != "" {
		r.AddData(nl.NewRtAttr(nl.TCA_OPTIONS, []byte(options)))
	}
	_, err := r.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func (k key) header() nl.TcMsg {
	if k.message == unix.RTM_NEWTFILTER {
		return nl.TcMsg{Ifindex: int32(k.device), Parent: k.parent, Info: k.id << 16}
	}
	return nl.TcMsg{Ifindex: int32(k.device), Parent: k.parent, Handle: k.id}
}

func (k key) remove() error { return request(k.message+1, 0, k.header(), "", "") }

// put never asks to replace, so the kernel itself refuses where the owner has a discipline.
func (o object) put(present bool) error {
	header := o.header()
	switch o.message {
	case unix.RTM_NEWQDISC:
		if present && o.kind != "cake" { // the others cannot be changed, and need not be
			return nil
		}
	case unix.RTM_NEWTCLASS:
		header.Parent = o.under.Handle()
	case unix.RTM_NEWTFILTER:
		if present {
			_ = o.remove() // what is wrong shows below
		}
		header.Info |= uint32(addr.NetworkOrder(cmp.Or(o.etherType, unix.ETH_P_ALL)))
	}
	err := request(o.message, unix.NLM_F_CREATE, header, o.kind, o.options)
	switch {
	case err == nil && o.backlog > 0:
		o.kind = "tbf"
		err = request(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, nl.TcMsg{Ifindex: header.Ifindex, Parent: o.id}, o.kind, fifo(o.backlog))
	case o.message == unix.RTM_NEWQDISC && errors.Is(err, unix.EEXIST), o.kind == "clsact" && errors.Is(err, unix.EINVAL):
		return ErrTaken
	}
	if err != nil {
		return fmt.Errorf("the kernel refuses %s: %w", o.kind, err)
	}
	return nil
}

// list takes the type of message that makes such objects.
func list(message uint16, device int, parent uint32) (keys []key, err error) {
	r := nl.NewNetlinkRequest(int(message)+2, unix.NLM_F_DUMP)
	r.AddData(&nl.TcMsg{Ifindex: int32(device), Parent: parent})
	answers, err := r.Execute(unix.NETLINK_ROUTE, message)
	for _, answer := range answers {
		header := nl.DeserializeTcMsg(answer)
		k := key{message: message, device: int(header.Ifindex), parent: parent, id: header.Handle}
		switch message {
		case unix.RTM_NEWQDISC:
			k.parent = header.Parent
		case unix.RTM_NEWTFILTER:
			k.id = header.Info >> 16
		}
		attributes, _ := nl.ParseRouteAttr(answer[nl.SizeofTcMsg:]) // one without a kind is none of ours
		if len(attributes) > 0 && attributes[0].Attr.Type == nl.TCA_KIND {
			k.kind = unix.ByteSliceToString(attributes[0].Value)
		}
		keys = append(keys, k)
	}
	return keys, err
}

// survey returns what the kernel has of ours.
func survey() (map[key]bool, error) {
	ours := map[key]bool{}
	qdiscs, failure := list(unix.RTM_NEWQDISC, 0, 0)
	if errors.Is(failure, unix.EOPNOTSUPP) { // a kernel without traffic control
		return ours, nil
	}
	within := func(q key, message uint16, parent uint32) []key {
		keys, err := list(message, q.device, parent)
		failure = cmp.Or(failure, err)
		return keys
	}
	for _, q := range qdiscs {
		var found []key
		switch q {
		case root(q.device, "htb"):
			found = within(q, unix.RTM_NEWTCLASS, 0)
			fallthrough
		case root(q.device, "cake"):
			found = append(append(found, q), within(q, unix.RTM_NEWTFILTER, ourHandle)...)
		case hooks(q.device):
			found = append(within(q, unix.RTM_NEWTFILTER, uint32(Arriving)), within(q, unix.RTM_NEWTFILTER, uint32(Leaving))...)
			all := len(found)
			found = slices.DeleteFunc(found, func(k key) bool { return k.id < firstTap || k.id > lastTap || k.kind != "u32" })
			if all > 0 && len(found) == all {
				found = append(found, q)
			}
		}
		for _, k := range found {
			ours[k] = true
		}
	}
	return ours, failure
}
