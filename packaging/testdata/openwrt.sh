# Sourced after scratch-root.sh. Gives $root stand-ins for OpenWrt's programs.

mkdir -p "$root/etc/init.d"
cp "$here/uci" "$root/usr/bin/"
cp "$here/rc.common" "$root/etc/"
for recorder in usr/bin/wifi etc/init.d/firewall; do
	printf '#!/bin/sh\necho %s "$@" >>/run/calls\n' ${recorder##*/} >"$root/$recorder"
	chmod +x "$root/$recorder"
done
touch "$root/etc/openwrt_release" "$root/run/calls"

# did CALLS compares all that was recorded since the last time.
did() {
	got=$(tr '\n' ';' <"$root/run/calls")
	: >"$root/run/calls"
	[ "$got" = "$1" ] || fail "got '$got', not '$1'"
}
holds() { [ "$(inside uci get "$1" || true)" = "$2" ] || fail "$1 is not '$2' in: $(cat "$root/etc/uci")"; }

# refused CAUSE COMMAND... expects a failure that names its cause.
refused() {
	cause=$1
	shift
	! said=$("$@" 2>&1) || fail "$* passed"
	echo "$said" | grep -q "$cause" || fail "$* said: $said"
}
