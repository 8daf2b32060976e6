package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/clearsign"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// writeApt writes a flat repository, with all architectures in one index.
func (f feed) writeApt() error {
	var index []byte
	if err := f.each("deb", func(p pkg) error {
		control, err := debControl(p.data)
		index = append(index, p.stanza(control, "SHA256")...)
		return errors.Join(err, f.link(p, "apt", p.file))
	}); err != nil {
		return err
	}
	files := map[string][]byte{"Packages": index, "Packages.gz": compress(index)}
	release := fmt.Appendf(nil, "Origin: SMesh\nLabel: SMesh\nDate: %s\nSHA256:\n", f.date.UTC().Format(time.RFC1123))
	for _, name := range []string{"Packages", "Packages.gz"} {
		release = fmt.Appendf(release, " %x %d %s\n", sha256.Sum256(files[name]), len(files[name]), name)
	}
	files["Release"] = release
	if f.key != nil {
		var public bytes.Buffer
		signed, err := f.signRelease(release)
		if err := errors.Join(err, f.key.apt.Serialize(&public)); err != nil {
			return err
		}
		files["InRelease"], files["smesh.gpg"] = signed, public.Bytes()
	}
	return f.put("apt", files)
}

func (f feed) signRelease(release []byte) ([]byte, error) {
	var signed bytes.Buffer
	w, err := clearsign.Encode(&signed, f.key.apt.PrivateKey, &packet.Config{
		Time:                                  func() time.Time { return f.date },
		NonDeterministicSignaturesViaNotation: new(false),
	})
	if err != nil {
		return nil, err
	}
	_, err = w.Write(release)
	err = errors.Join(err, w.Close())
	return append(signed.Bytes(), '\n'), err
}

// debControl reads the second member of the ar archive that a .deb is. The first has a fixed size.
func debControl(deb []byte) ([]byte, error) {
	const header = 60
	const second = len("!<arch>\n") + header + len("2.0\n")
	if len(deb) < second+header || !bytes.HasPrefix(deb[second:], []byte("control.tar.gz")) {
		return nil, errors.New("not a .deb with a control.tar.gz")
	}
	return member(deb[second+header:], "control")
}
