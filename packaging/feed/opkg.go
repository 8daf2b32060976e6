package main

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"path"
	"slices"
)

// writeOpkg writes an index for each architecture, since a router holds all of one in memory.
func (f feed) writeOpkg() error {
	indexes := map[string][]byte{}
	err := f.each("ipk", func(p pkg) error {
		archive, err := member(p.data, "control.tar.gz")
		if err != nil {
			return err
		}
		control, err := member(archive, "control")
		dir := path.Join("opkg", values(control, "Architecture:"))
		indexes[dir] = append(indexes[dir], p.stanza(control, "SHA256sum")...)
		return errors.Join(err, f.link(p, dir, p.file))
	})
	for dir, index := range indexes {
		files := map[string][]byte{"Packages": index, "Packages.gz": compress(index)}
		if f.key != nil {
			files["Packages.sig"] = f.key.usignFile("signature", ed25519.Sign(f.key.opkg, index))
		}
		err = errors.Join(err, f.put(dir, files))
	}
	if err != nil || f.key == nil {
		return err
	}
	return f.put("opkg", map[string][]byte{"smesh.pub": f.key.usignFile("public key", f.key.opkgPublic())})
}

func (k *key) opkgPublic() ed25519.PublicKey { return k.opkg.Public().(ed25519.PublicKey) }

// usignFile wraps a key or a signature as usign and signify do: after the
// algorithm, and eight bytes that name the key.
func (k *key) usignFile(what string, content []byte) []byte {
	name := sha256.Sum256(k.opkgPublic())
	return fmt.Appendf(nil, "untrusted comment: SMesh feed %s\n%s\n", what, base64.StdEncoding.EncodeToString(slices.Concat([]byte("Ed"), name[:8], content)))
}
