// Package queue takes the wanted state of traffic control, and applies the difference.
// It replaces no queue that somebody else has set up. Packets that need one where there
// is none, or where it is not ours to have, pass through an IFB device of our own.
package queue

import (
	"encoding/binary"
	"time"

	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// Prefix starts the names of our IFB devices.
const Prefix = "smesh-q-"

// Queue is the root queueing discipline of a device.
type Queue struct {
	// Device is made if its name starts with Prefix. Any other is waited for.
	Device string
	// Cake, if set, stands in place of HTB's Classes.
	Cake *Cake
	// Classes has each parent before its children.
	Classes []Class
	Filters []Filter
	// Taps lead other devices' packets through it. No two queues tap one side of a device.
	Taps []Tap
}

// Rate is in bytes a second.
type Rate uint64

// Mbit returns the rate of so many Mbit/s.
func Mbit(mbit float64) Rate { return Rate(mbit * 1e6 / 8) }

// Backlog is the bytes that one client may have waiting for a rate. Less would cost
// so many losses that what is dropped takes a real part of the way there.
func (r Rate) Backlog() uint32 {
	const wait, least = 120 * time.Millisecond, 32 << 10
	return max(uint32(float64(r)*wait.Seconds()), least)
}

// Cake shares a rate among the hosts that a filter names, and then among their flows.
type Cake struct {
	Rate Rate
	// Overhead is added to the length of each IP packet.
	Overhead uint16
	// Behind says that packets have crossed the line already, so that dropped ones count too.
	Behind bool
}

// ClassID names a class within its queue.
type ClassID uint16

const (
	// Direct packets wait for nothing.
	Direct ClassID = 0
	// Default takes the packets that no filter knows.
	Default ClassID = 1
)

// Handle is the kernel's name for the class.
func (id ClassID) Handle() uint32 { return ourHandle | uint32(id) }

// Class is one of HTB's.
type Class struct {
	// Parent is Direct for a class at the top.
	ID, Parent ClassID
	// It always gets Rate, and up to Ceiling of what its parent has left.
	Rate, Ceiling Rate
	Overhead      uint16
	// Quantum is its bytes in each round among those that borrow.
	Quantum uint32
	// Backlog bounds the bytes that wait. It is zero for a parent.
	Backlog uint32
}

// Match picks packets. The zero value picks all.
type Match struct {
	EtherType uint16
	// From names the device that the packet has come in by.
	From  string
	Words []Word
}

// Word is four bytes at a distance from the start of the IP header.
type Word struct {
	At          int32
	Mask, Value uint32
}

// FromStation picks a station's frames.
func FromStation(mac addr.MAC) Match { return station(-8, mac) }

// ToStation picks the frames for a station.
func ToStation(mac addr.MAC) Match { return station(-14, mac) }

func station(at int32, mac addr.MAC) Match {
	be := binary.BigEndian
	return Match{Words: []Word{{at, ^uint32(0), be.Uint32(mac[:])}, {at + 2, ^uint32(0), be.Uint32(mac[2:])}}}
}

// UDPTo picks IPv4 without options, to a port.
func UDPTo(port uint16) Match {
	return Match{EtherType: unix.ETH_P_IP, Words: []Word{{8, 0xff << 16, unix.IPPROTO_UDP << 16}, {20, 0xffff, uint32(port)}}}
}

// Filter sorts packets into a class.
type Filter struct {
	// Order is the filter's own, from 1. The lowest is tried first.
	Order uint16
	Match
	Class ClassID
	// Program, unless it is zero, is the descriptor of a BPF classifier that does it instead.
	Program int
}

// Side is where a device's packets are tapped.
type Side uint32

// The two sides, as the kernel names them.
const (
	Arriving Side = 0xffff_fff2
	Leaving  Side = 0xffff_fff3
)

// Tap takes packets into a queue, after which they go on as before. The first that matches counts.
type Tap struct {
	Device string
	Side   Side
	Match
	// Spare leaves them alone instead.
	Spare bool
}
