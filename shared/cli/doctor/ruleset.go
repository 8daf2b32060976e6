package doctor

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// ruleset follows a packet through one table, as the kernel would. A rule that
// asks for something that a packet does not say, such as a mark, is taken
// not to match.
type ruleset struct {
	conn   *nftables.Conn
	table  *nftables.Table
	chains map[string][]*nftables.Rule
	sets   map[string]set
	err    error
	// path names the chains that the last packet visited.
	path []string
}

type set struct {
	intervals bool
	elements  []nftables.SetElement
}

func newRuleset(conn *nftables.Conn, table *nftables.Table) *ruleset {
	return &ruleset{conn: conn, table: table, chains: map[string][]*nftables.Rule{}, sets: map[string]set{}}
}

func (r *ruleset) drops(base *nftables.Chain, p packet) bool {
	r.path = nil
	verdict := r.follow(base.Name, p)
	if verdict == expr.VerdictReturn {
		return base.Policy != nil && *base.Policy == nftables.ChainPolicyDrop
	}
	return verdict == expr.VerdictDrop
}

// follow ends, because the kernel refuses a loop of jumps.
func (r *ruleset) follow(chain string, p packet) expr.VerdictKind {
	r.path = append(r.path, chain)
	rules, known := r.chains[chain]
	if !known {
		var err error
		rules, err = r.conn.GetRules(r.table, &nftables.Chain{Name: chain})
		r.chains[chain], r.err = rules, cmp.Or(r.err, err)
	}
	for _, rule := range rules {
		switch verdict := r.evaluate(rule, p); verdict.Kind {
		case expr.VerdictContinue:
		case expr.VerdictGoto:
			return r.follow(verdict.Chain, p)
		case expr.VerdictJump:
			if kind := r.follow(verdict.Chain, p); kind != expr.VerdictReturn {
				return kind
			}
		default:
			return verdict.Kind
		}
	}
	return expr.VerdictReturn
}

func (r *ruleset) evaluate(rule *nftables.Rule, p packet) expr.Verdict {
	next := expr.Verdict{Kind: expr.VerdictContinue}
	var value []byte // what was loaded last; nil if unknown
	for _, step := range rule.Exprs {
		matches := true
		switch step := step.(type) {
		case *expr.Verdict:
			return *step
		case *expr.Reject:
			return expr.Verdict{Kind: expr.VerdictDrop}
		case *expr.Target:
			if step.Name == "REJECT" {
				return expr.Verdict{Kind: expr.VerdictDrop}
			}
		case *expr.Limit:
			matches = !step.Over
		case *expr.Match:
			matches = p.matchesIptables(step)
		case *expr.Bitwise:
			value = masked(value, step)
		case *expr.Cmp:
			matches = compares(value, step.Op, step.Data)
		case *expr.Range:
			inside := compares(value, expr.CmpOpGte, step.FromData) && compares(value, expr.CmpOpLte, step.ToData)
			matches = value != nil && inside == (step.Op == expr.CmpOpEq)
		case *expr.Lookup:
			element, found := r.lookUp(step.SetName, value)
			if found && step.IsDestRegSet && step.DestRegister == 0 {
				return mappedVerdict(element.Val)
			}
			matches = value != nil && found != step.Invert
		default:
			value = p.load(step)
		}
		if !matches {
			break
		}
	}
	return next
}

func (r *ruleset) set(name string) set {
	s, known := r.sets[name]
	if known {
		return s
	}
	found, err := r.conn.GetSetByName(r.table, name)
	if err == nil {
		s.intervals = found.Interval
		s.elements, err = r.conn.GetSetElements(found)
	}
	r.sets[name], r.err = s, cmp.Or(r.err, err)
	return s
}

func (r *ruleset) lookUp(name string, value []byte) (best nftables.SetElement, found bool) {
	if value == nil {
		return best, false
	}
	s := r.set(name)
	// An interval holds the value if the last boundary not above it is a start.
	for _, e := range s.elements {
		order := bytes.Compare(e.Key, best.Key)
		if bytes.Equal(e.Key, value) && !e.IntervalEnd {
			return e, true
		} else if s.intervals && compares(value, expr.CmpOpGte, e.Key) && (order > 0 || order == 0 && !e.IntervalEnd) {
			best, found = e, !e.IntervalEnd
		}
	}
	return best, found
}

// mappedVerdict reads what the library leaves undecoded: an attribute with the
// code, and then perhaps one with a chain's name.
func mappedVerdict(raw []byte) expr.Verdict {
	verdict := expr.Verdict{Kind: expr.VerdictContinue}
	if len(raw) >= 8 {
		verdict.Kind = expr.VerdictKind(int32(binary.BigEndian.Uint32(raw[4:])))
	}
	if len(raw) > 12 {
		verdict.Chain = strings.TrimRight(string(raw[12:]), "\x00")
	}
	return verdict
}

func masked(value []byte, step *expr.Bitwise) []byte {
	if len(value) != len(step.Mask) || len(value) != len(step.Xor) {
		return nil
	}
	for i := range value {
		value[i] = value[i]&step.Mask[i] ^ step.Xor[i]
	}
	return value
}

// compares looks at as many bytes as data has, which is how "smesh*" matches.
func compares(value []byte, op expr.CmpOp, data []byte) bool {
	if value == nil || len(value) < len(data) {
		return false
	}
	order := bytes.Compare(value[:len(data)], data)
	switch op {
	case expr.CmpOpEq:
		return order == 0
	case expr.CmpOpNeq:
		return order != 0
	case expr.CmpOpLt:
		return order < 0
	case expr.CmpOpLte:
		return order <= 0
	case expr.CmpOpGt:
		return order > 0
	default:
		return order >= 0
	}
}
