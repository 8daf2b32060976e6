package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"path"
)

// apkKey is the name under which a router must keep the public key.
const apkKey = "smesh.pem"

// writeApk writes an index for each architecture, in apk's format 2.
func (f feed) writeApk() error {
	indexes := map[string][]byte{}
	err := f.each("apk", func(p pkg) error {
		info, err := member(p.data, ".PKGINFO")
		if err != nil {
			return err
		}
		field := func(name string) string { return values(info, name+" =") }
		dir := path.Join("apk", field("arch"))
		identity, err := apkIdentity(p.data)
		indexes[dir] = fmt.Appendf(indexes[dir], "C:%s\nP:%s\nV:%s\nA:%s\nS:%d\nI:%s\nT:%s\nD:%s\n\n",
			identity, field("pkgname"), field("pkgver"), field("arch"), len(p.data), field("size"), field("pkgdesc"), field("depend"))
		// An index holds no file names: apk asks for this one.
		return errors.Join(err, f.link(p, dir, field("pkgname")+"-"+field("pkgver")+".apk"))
	})
	for dir, index := range indexes {
		archive, packErr := f.packApkIndex(index)
		err = errors.Join(err, packErr, f.put(dir, map[string][]byte{"APKINDEX.tar.gz": archive}))
	}
	if err != nil || f.key == nil {
		return err
	}
	public, err := x509.MarshalPKIXPublicKey(f.key.apk.Public())
	if err != nil {
		return err
	}
	return f.put("apk", map[string][]byte{apkKey: pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: public})})
}

// apkIdentity is the checksum of a package's first gzip stream, which holds that of the rest.
func apkIdentity(apk []byte) (string, error) {
	rest := bytes.NewReader(apk)
	first, err := gzip.NewReader(rest)
	if err != nil {
		return "", err
	}
	first.Multistream(false)
	_, err = io.Copy(io.Discard, first)
	sum := sha1.Sum(apk[:len(apk)-rest.Len()])
	return "Q1" + base64.StdEncoding.EncodeToString(sum[:]), err
}

// packApkIndex makes one tar of two gzip streams, of which the first signs the second.
func (f feed) packApkIndex(index []byte) ([]byte, error) {
	entry, err := f.tarEntry("APKINDEX", index)
	const endOfTar = 1024
	archive := compress(append(entry, make([]byte, endOfTar)...))
	if err != nil || f.key == nil {
		return archive, err
	}
	sum := sha256.Sum256(archive)
	signature, err := rsa.SignPKCS1v15(nil, f.key.apk, crypto.SHA256, sum[:])
	if err != nil {
		return nil, err
	}
	entry, err = f.tarEntry(".SIGN.RSA256."+apkKey, signature)
	return append(compress(entry), archive...), err
}

func (f feed) tarEntry(name string, content []byte) ([]byte, error) {
	var entry bytes.Buffer
	w := tar.NewWriter(&entry)
	if err := w.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: int64(len(content)), ModTime: f.date}); err != nil {
		return nil, err
	}
	_, err := w.Write(content)
	err = errors.Join(err, w.Flush())
	return entry.Bytes(), err
}
