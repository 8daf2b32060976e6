package enrol

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"strings"

	"smesh/shared/trust/policy"
)

const tokenPrefix = "smesh1-"

var tokenEncoding = base32.StdEncoding.WithPadding(base32.NoPadding)

// Secret is what a token's holder shows the gateway.
type Secret [16]byte

// Hash is all that a gateway keeps of a secret.
func (s Secret) Hash() policy.Bytes32 { return sha256.Sum256(s[:]) }

// Token lets one node join, and tells it the real gateway from any other.
type Token struct {
	Gateway policy.Bytes32
	Secret  Secret
	// Backbone is empty, or the mesh-wide settings with which a radio gets on the backbone. They hold its key.
	Backbone string
}

// NewToken draws a token for the gateway with this Curve25519 key.
func NewToken(gateway policy.Bytes32) Token {
	t := Token{Gateway: gateway}
	_, _ = rand.Read(t.Secret[:]) // never fails
	return t
}

// String returns the token as one shell word. Its first part is all that a released program takes.
func (t Token) String() string {
	text := tokenPrefix + encodePart(slices.Concat(t.Gateway[:], t.Secret[:]))
	if t.Backbone != "" {
		text += "-" + encodePart([]byte(t.Backbone))
	}
	return text
}

// encodePart adds a checksum.
func encodePart(raw []byte) string {
	return strings.ToLower(tokenEncoding.EncodeToString(binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw))))
}

// decodePart leaves it to its caller to notice damage.
func decodePart(text string) []byte {
	raw, _ := tokenEncoding.DecodeString(strings.ToUpper(text))
	return raw[:max(0, len(raw)-crc32.Size)]
}

// ParseToken takes any letter case, and white space anywhere, as a mail program
// may add. Its errors do not quote the text, which may be nearly a secret.
func ParseToken(text string) (Token, error) {
	text = strings.ToLower(strings.Join(strings.Fields(text), ""))
	body, ok := strings.CutPrefix(text, tokenPrefix)
	if !ok {
		return Token{}, errors.New("this is not a token: one starts with " + tokenPrefix + " and comes from `smesh-gateway invite`")
	}
	first, second, _ := strings.Cut(body, "-")
	t, raw := Token{Backbone: string(decodePart(second))}, decodePart(first)
	copy(t.Secret[:], raw[copy(t.Gateway[:], raw):])
	if t.String() != text {
		return Token{}, errors.New("the token is mistyped or cut short, as its checksum does not match: copy it again")
	}
	return t, nil
}
