package enrol

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"smesh/shared/trust/identity"
	"smesh/shared/trust/policy"
	"smesh/shared/wire"
)

var (
	meshKey = policy.Bytes32(bytes.Repeat([]byte{0x5a}, 32))
	secret  = Secret(bytes.Repeat([]byte{0xa5}, 16))
	start   = time.Unix(0, 0)
)

type testServer struct {
	*Server
	key        policy.Bytes32
	signed     policy.Signed
	applicants []Applicant
}

func newTestServer(size int, refusal Refusal) *testServer {
	self := identity.New()
	o := &testServer{key: policy.Bytes32(self.Public()), signed: policy.Signed{Body: bytes.Repeat([]byte("policy "), size)[:size], Signature: []byte{1}}}
	o.Server = NewServer(self, func(_ time.Time, a Applicant) (policy.Bytes32, []byte, Refusal) {
		o.applicants = append(o.applicants, a)
		return meshKey, wire.Encode(o.signed), refusal
	})
	return o
}

func (o *testServer) request(t testing.TB, as identity.Identity) *KeyRequest {
	t.Helper()
	c, err := NewKeyRequest(as, o.key, Credentials{Name: "r", Secret: secret})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestKeyRequestSurvivesLossRepeatsAndForgeries(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for _, size := range []int{1, 890, 891, 892, 893, 1792, policy.MaxSettings} {
		o, node := newTestServer(size, 0), identity.New()
		c := o.request(t, node)
		var grant *Grant
		var past []Packet
		for try := 0; grant == nil; try++ {
			request := c.Next().Encode()
			p, _ := Decode(request)
			answer, ok := o.Answer(start, p)
			data := answer.Encode()
			if !ok || try > 2000 || len(data) > len(request) || len(request) > MaxPacket {
				t.Fatalf("size %d, part %d: answered %v, with %d bytes for %d", size, p.Part, ok, len(data), len(request))
			}
			for _, hidden := range [][]byte{meshKey[:], secret[:], []byte("policy")} {
				if bytes.Contains(request, hidden) || bytes.Contains(data, hidden) {
					t.Fatalf("%q travels in the clear", hidden)
				}
			}
			past = append(past, answer)
			forged := answer
			forged.Body = bytes.Clone(answer.Body)
			if forged.Body[r.IntN(len(forged.Body))] ^= 1; try%2 == 0 {
				clear(forged.Body) // a point of low order, which spoils the handshake's state
			}
			if _, err := c.Take(forged); !errors.Is(err, ErrUnauthentic) {
				t.Fatalf("a forged answer gave %v", err)
			}
			if r.IntN(2) == 0 {
				answer = past[r.IntN(len(past))]
			}
			grant, _ = c.Take(answer)
		}
		if grant.Key != meshKey || !bytes.Equal(grant.Signed.Body, o.signed.Body) {
			t.Errorf("size %d: the grant is not what the gateway gave", size)
		}
		if want := (Applicant{policy.Bytes32(node.Public()), Credentials{Name: "r", Secret: secret}}); len(o.applicants) != 1 || o.applicants[0] != want {
			t.Errorf("the gateway judged %+v", o.applicants)
		}
	}
}

func TestRefusalHoldsNoKeyAndLeavesNoState(t *testing.T) {
	o := newTestServer(10, UsedToken)
	c := o.request(t, identity.New())
	answer, _ := o.Answer(start, c.Next())
	if _, err := c.Take(answer); !errors.Is(err, UsedToken) || c.verdict.Key != (policy.Bytes32{}) || o.Knows(c.Next()) {
		t.Errorf("got %v and %+v", err, c.verdict)
	}
}

func TestFalseGatewayLearnsNothingAndIsNotBelieved(t *testing.T) {
	genuine, impostor, node := newTestServer(10, 0), newTestServer(10, 0), identity.New()
	c := genuine.request(t, node)
	if _, ok := impostor.Answer(start, c.Next()); ok || len(impostor.applicants) > 0 {
		t.Error("the false gateway read the request")
	}
	answer, _ := impostor.Answer(start, impostor.request(t, node).Next())
	answer.ID = c.Next().ID
	if _, err := c.Take(answer); !errors.Is(err, ErrUnauthentic) {
		t.Errorf("its answer gave %v", err)
	}
}

func TestPartsNeedTheHandshakeAndItsPadding(t *testing.T) {
	o := newTestServer(2000, 0)
	c := o.request(t, identity.New())
	answer, _ := o.Answer(start, c.Next())
	if _, err := c.Take(answer); err != nil {
		t.Fatal(err)
	}
	short, other := c.Next(), c.Next()
	short.Padding, other.Part = nil, 2
	for name, p := range map[string]Packet{"unpadded": short, "renumbered": other} {
		if _, ok := o.Answer(start, p); ok {
			t.Errorf("the %s request was answered", name)
		}
	}
	o.Expire(start.Add(requestLife + time.Second))
	if _, ok := o.Answer(start, c.Next()); ok {
		t.Error("a key request was answered after it had expired")
	}
}

func TestEveryTypoInATokenIsCaught(t *testing.T) {
	token := NewToken(policy.Bytes32{1})
	released := token.String()
	token.Backbone = "backbone: {channel: 6, key: open sesame}"
	text := token.String()
	if !strings.HasPrefix(text, released+"-") || len(released) != 91 {
		t.Errorf("%s does not start with a token of the first release", text)
	}
	if got, err := ParseToken(" " + strings.ToUpper(text[:40]) + "\r\n" + text[40:]); err != nil || got != token {
		t.Errorf("a wrapped token in mixed case gave %v", err)
	}
	for i := range text {
		for _, typo := range []string{"", "a", "b", "7", "0", "é", text[i:i+1] + text[i:i+1]} {
			mistyped := text[:i] + typo + text[i+1:]
			if _, err := ParseToken(mistyped); err == nil && mistyped != text {
				t.Fatalf("%s passes for %s", mistyped, text)
			}
		}
	}
}

func FuzzToken(f *testing.F) {
	f.Add(Token{Secret: secret}.String())
	f.Add(tokenPrefix)
	f.Fuzz(func(t *testing.T, text string) {
		if token, err := ParseToken(text); err == nil {
			if again, err := ParseToken(token.String()); err != nil || again != token {
				t.Errorf("%q does not survive printing: %v", text, err)
			}
		}
	})
}

func FuzzPacket(f *testing.F) {
	o := newTestServer(2000, 0)
	c := o.request(f, identity.New())
	answer, _ := o.Answer(start, c.Next())
	f.Add(c.Next().Encode())
	f.Add(answer.Encode())
	_, _ = c.Take(answer)
	f.Add(c.Next().Encode())
	waiting := o.request(f, identity.New())
	f.Fuzz(func(t *testing.T, data []byte) {
		p, ok := Decode(data)
		if !ok {
			return
		}
		if answer, ok := o.Answer(start, p); ok && len(answer.Encode()) > len(data) {
			t.Errorf("%d bytes drew an answer of %d", len(data), len(answer.Encode()))
		}
		p.ID = waiting.Next().ID
		if _, err := waiting.Take(p); !errors.Is(err, ErrUnrelated) && !errors.Is(err, ErrUnauthentic) {
			t.Errorf("another request's packet gave %v", err)
		}
	})
}
