//go:build packages

package packaging

import "testing"

// signedFeed returns a copy of the packages with feeds under a new key, which it holds as `key`.
func signedFeed(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	sh(t, `cp "$SMESH_DIST"/smesh-*_x86_64.?pk "$SMESH_DIST"/*.deb "$1"
		make feed-key FEED_KEY="$1/key"
		go run ./packaging/feed write "$1" "$1/key"`, dir)
	return dir
}

func TestFeeds(t *testing.T) {
	dir := signedFeed(t)

	t.Run("apt takes it only with its key", func(t *testing.T) {
		const apt = `cd "$2"; mkdir -p etc/apt var/lib/apt
			echo "deb [signed-by=$3] file:$1/feed/apt ./" >etc/apt/sources.list
			echo "Dir \"$2\"; Dir::State::status /dev/null; APT::Sandbox::User root;" >apt.conf
			export APT_CONFIG="$2/apt.conf"
			apt-get update && apt-get download smesh-agent smesh-gateway && ls || echo refused`
		contains(t, sh(t, apt, dir, t.TempDir(), dir+"/feed/apt/smesh.gpg"), "\nsmesh-agent_", "\nsmesh-gateway_")
		contains(t, sh(t, apt, dir, t.TempDir(), "/usr/share/keyrings/debian-archive-keyring.gpg"), "is not signed", "refused")
	})

	// Debian has neither opkg nor apk. usign's files are those of signify.
	t.Run("opkg's index is signed, and names its package", func(t *testing.T) {
		contains(t, sh(t, `cd "$1/feed/opkg/x86_64"
			zcat Packages.gz | signify-openbsd -V -p ../smesh.pub -x Packages.sig -m -
			echo "$(sed -n 's/^SHA256sum: //p' Packages)  $(sed -n 's/^Filename: //p' Packages)" | sha256sum --check`, dir),
			"Signature Verified", "x86_64.ipk: OK")
	})

	t.Run("apk's index is signed, and its package has the name that apk asks for", func(t *testing.T) {
		contains(t, sh(t, `cd "$1/feed/apk/x86_64"
			tar -xzf APKINDEX.tar.gz
			second=$(LC_ALL=C grep -obUaP '\x1f\x8b\x08\x00{6}' APKINDEX.tar.gz | cut -d : -f 1 | sed -n 2p)
			tail -c +$((second + 1)) APKINDEX.tar.gz | openssl dgst -sha256 -verify ../smesh.pem -signature .SIGN.RSA256.smesh.pem
			cmp "smesh-agent-$(sed -n 's/^V://p' APKINDEX).apk" "$1"/*.apk; cat APKINDEX`, dir),
			"Verified OK", "A:x86_64\n", "D:kmod-vxlan kmod-macvlan")
	})

	t.Run("a key is never replaced, and a wrong one is refused before the build", func(t *testing.T) {
		contains(t, sh(t, `! make feed-key FEED_KEY="$1/key"`, dir), "file exists")
		contains(t, sh(t, `! FEED_KEY=go.mod packaging/build "$1/none"`, dir), "FEED_KEY must name a file from `make feed-key`")
	})
}
