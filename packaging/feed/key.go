package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// key is the operator's one secret: a file with a PEM block for each package
// manager, as no two of them take the same kind of signature.
type key struct {
	apt  *openpgp.Entity
	opkg ed25519.PrivateKey
	apk  *rsa.PrivateKey
}

const (
	aptBlock  = "OPENPGP PRIVATE KEY"
	opkgBlock = "ED25519 PRIVATE KEY"
	apkBlock  = "RSA PRIVATE KEY"
)

// keyDate is before every commit. A signature has its commit's date, and apt refuses one that is older than its key.
var keyDate = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)

func newKey(path string) error {
	apt, aptErr := openpgp.NewEntity("SMesh feed", "", "", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA, Time: func() time.Time { return keyDate }})
	_, opkg, opkgErr := ed25519.GenerateKey(rand.Reader)
	apk, apkErr := rsa.GenerateKey(rand.Reader, 3072)
	if err := errors.Join(aptErr, opkgErr, apkErr); err != nil {
		return err
	}
	var aptBytes bytes.Buffer
	if err := apt.SerializePrivateWithoutSigning(&aptBytes, nil); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(
		pem.Encode(file, &pem.Block{Type: aptBlock, Bytes: aptBytes.Bytes()}),
		pem.Encode(file, &pem.Block{Type: opkgBlock, Bytes: opkg.Seed()}),
		pem.Encode(file, &pem.Block{Type: apkBlock, Bytes: x509.MarshalPKCS1PrivateKey(apk)}),
		file.Close())
}

func readKey(path string) (*key, error) {
	k, err := parseKey(path)
	if err != nil {
		return nil, fmt.Errorf("FEED_KEY must name a file from `make feed-key`: %w", err)
	}
	return k, nil
}

func parseKey(path string) (*key, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	blocks := map[string][]byte{}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		blocks[block.Type] = block.Bytes
	}
	apt, aptErr := openpgp.ReadEntity(packet.NewReader(bytes.NewReader(blocks[aptBlock])))
	apk, apkErr := x509.ParsePKCS1PrivateKey(blocks[apkBlock])
	if aptErr != nil || apkErr != nil || apt.PrivateKey == nil || len(blocks[opkgBlock]) != ed25519.SeedSize {
		return nil, fmt.Errorf("%s is damaged, or another kind of file", path)
	}
	return &key{apt, ed25519.NewKeyFromSeed(blocks[opkgBlock]), apk}, nil
}
