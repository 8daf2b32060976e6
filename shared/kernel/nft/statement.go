package nft

import (
	"time"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// The statements that take no argument.
var (
	Accept  = Rule{&expr.Verdict{Kind: expr.VerdictAccept}}
	Drop    = Rule{&expr.Verdict{Kind: expr.VerdictDrop}}
	Notrack = Rule{&expr.Notrack{}}
	Count   = Rule{&expr.Counter{}}
	Return  = Rule{&expr.Verdict{Kind: expr.VerdictReturn}}
	// SetMark takes the packet's mark from Register.
	SetMark = Rule{&expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: Register}}
	// Reset answers a TCP segment with a reset.
	Reset = Rule{&expr.Reject{Type: unix.NFT_REJECT_TCP_RST}}
	// Dup sends a copy of the packet to the address in Register.
	Dup = Rule{&expr.Dup{RegAddr: Register}}
)

// Goto continues in another chain.
func Goto(chain string) Rule { return Rule{&expr.Verdict{Kind: expr.VerdictGoto, Chain: chain}} }

// Jump runs another chain and comes back.
func Jump(chain string) Rule { return Rule{&expr.Verdict{Kind: expr.VerdictJump, Chain: chain}} }

// Log copies the packet to an nflog group, under a label.
func Log(group uint16, label string) Rule {
	return Rule{&expr.Log{Key: 1<<unix.NFTA_LOG_GROUP | 1<<unix.NFTA_LOG_PREFIX, Group: group, Data: []byte(label)}}
}

// Once matches a value of the fields once for each timeout of a dynamic set.
func Once(set string, fields ...Field) Rule {
	return append(NotMember(set, fields...), &expr.Dynset{SrcRegKey: Register, SetName: set, Operation: unix.NFT_DYNSET_OP_ADD})
}

// Renew puts the fields in a dynamic set, or starts their timeout there anew.
func Renew(set string, fields ...Field) Rule {
	return append(Load(fields...), &expr.Dynset{SrcRegKey: Register, SetName: set, Operation: unix.NFT_DYNSET_OP_UPDATE})
}

// Tally is Renew, and counts the packet in the set's element.
func Tally(set string, fields ...Field) Rule {
	return append(Load(fields...), &expr.Dynset{SrcRegKey: Register, SetName: set, Operation: unix.NFT_DYNSET_OP_UPDATE, Exprs: Count})
}

// Marked gives the packet a mark.
func Marked(mark uint32) Rule {
	return Of(Rule{&expr.Immediate{Register: Register, Data: Native(mark)}}, SetMark)
}

// Note puts the fields into a dynamic set, or renews their timeout.
func Note(set string, fields ...Field) Rule {
	return append(Load(fields...), &expr.Dynset{SrcRegKey: Register, SetName: set, Operation: unix.NFT_DYNSET_OP_UPDATE})
}

// RememberMark maps the fields to the packet's mark for a time. An entry that
// exists keeps its mark and gets the time anew. It does not match if the map is full.
func RememberMark(set string, timeout time.Duration, fields ...Field) Rule {
	return withMark(expr.Dynset{SetName: set, Operation: unix.NFT_DYNSET_OP_UPDATE, Timeout: timeout}, fields)
}

const opDelete = 2

// Forget takes the fields out of a dynamic set.
func Forget(set string, fields ...Field) Rule {
	return append(Load(fields...), &expr.Dynset{SrcRegKey: Register, SetName: set, Operation: opDelete})
}

// ForgetMark deletes an entry of RememberMark.
func ForgetMark(set string, fields ...Field) Rule {
	return withMark(expr.Dynset{SetName: set, Operation: opDelete}, fields)
}

func withMark(d expr.Dynset, fields []Field) Rule {
	const beyondAnyKey = unix.NFT_REG_4
	d.SrcRegKey, d.SrcRegData = Register, beyondAnyKey
	return append(Load(fields...), Mark.load(beyondAnyKey), &d)
}

// ClampMSS lowers a SYN's MSS option. The kernel never raises it.
func ClampMSS(mss uint16) Rule {
	const optionMSS = 2
	return Rule{
		&expr.Immediate{Register: Register, Data: Port(mss)},
		&expr.Exthdr{SourceRegister: Register, Type: optionMSS, Offset: 2, Len: 2, Op: expr.ExthdrOpTcpopt},
	}
}

// SetSrc and SetDst take an IPv4 address from Register, and mend the checksums. Conntrack is not told.
var SetSrc, SetDst = setAddress(12), setAddress(16)

func setAddress(offset uint32) Rule {
	return Rule{&expr.Payload{
		OperationType: expr.PayloadWrite, SourceRegister: Register, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: 4,
		CsumType: expr.CsumTypeInet, CsumOffset: 10, CsumFlags: unix.NFT_PAYLOAD_L4CSUM_PSEUDOHDR,
	}}
}

// SetSrc6 and SetDst6 are the same for IPv6.
var SetSrc6, SetDst6 = setAddress6(8), setAddress6(24)

// setAddress6 names a checksum that the header lacks, or the library would leave out
// the transport's too. It lies within the address, which is written after it.
func setAddress6(offset uint32) Rule {
	return Rule{&expr.Payload{
		OperationType: expr.PayloadWrite, SourceRegister: Register, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: 16,
		CsumType: expr.CsumTypeInet, CsumOffset: offset, CsumFlags: unix.NFT_PAYLOAD_L4CSUM_PSEUDOHDR,
	}}
}
